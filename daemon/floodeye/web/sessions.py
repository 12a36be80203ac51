"""Who is logged in, and who has guessed too often. Both are forgotten at a restart."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

IDLE_S = 12 * 3600.0  # a page that refreshes itself is never idle
MOST_SESSIONS = 1000
WINDOW_S, GUESSES_EACH, GUESSES_IN_ALL = 60.0, 5, 100

Clock = Callable[[], float]


@dataclass(frozen=True)
class Visitor:
    name: str
    csrf: str | None = None  # None for a client that sends the password with each request


class Sessions:
    def __init__(self, clock: Clock = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._open: dict[str, tuple[Visitor, float]] = {}  # the longest idle first

    def open(self, name: str) -> str:
        """Returns the cookie's value."""
        token = secrets.token_urlsafe(32)
        with self._lock:
            self._open[token] = Visitor(name, secrets.token_urlsafe(32)), self._clock()
            if len(self._open) > MOST_SESSIONS:
                del self._open[next(iter(self._open))]
        return token

    def find(self, token: str) -> Visitor | None:
        with self._lock:
            visitor, seen = self._open.pop(token, (None, 0.0))
            if visitor is None or self._clock() - seen > IDLE_S:
                return None
            self._open[token] = visitor, self._clock()
            return visitor

    def close(self, token: str) -> None:
        with self._lock:
            self._open.pop(token, None)


class Throttle:
    """Wrong guesses of the last minute, by address. The total bounds one who has many addresses."""

    def __init__(self, clock: Clock = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._wrong: deque[tuple[float, str]] = deque(maxlen=GUESSES_IN_ALL)

    def allows(self, client: str) -> bool:
        with self._lock:
            recent = [who for when, who in self._wrong if self._clock() - when < WINDOW_S]
        return len(recent) < GUESSES_IN_ALL and recent.count(client) < GUESSES_EACH

    def note_wrong(self, client: str) -> None:
        with self._lock:
            self._wrong.append((self._clock(), client))
