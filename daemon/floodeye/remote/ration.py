"""Limit how often something happens."""

import threading
import time
from collections.abc import Callable


class Ration:
    """Allows `most` at once, and one more every `every_s`. Any thread may call it."""

    def __init__(
        self, most: int, every_s: float, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._most, self._every_s, self._monotonic = most, every_s, monotonic
        self._left, self._at = float(most), monotonic()
        self._denied = 0
        self._lock = threading.Lock()

    def take(self) -> int | None:
        """None if the ration is spent; otherwise how many were denied since the last."""
        with self._lock:
            now = self._monotonic()
            self._left = min(self._most, self._left + (now - self._at) / self._every_s)
            self._at = now
            if self._left < 1:
                self._denied += 1
                return None
            self._left -= 1
            denied, self._denied = self._denied, 0
            return denied
