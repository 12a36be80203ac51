"""Call an outside service for as long as all is well, so that its silence raises an alarm there."""

import logging
import threading
import time
from collections.abc import Callable

from floodeye.notify.sender import DeliveryError

log = logging.getLogger(__name__)

_POLL_S = 0.5


class Heartbeat:
    """Calls `ping`, which raises DeliveryError if it fails. `fault` is why the last call did."""

    def __init__(self, ping: Callable[[], None], every_s: float) -> None:
        self._ping, self._every_s = ping, every_s
        self.fault: str | None = None

    def run(self, can_warn: Callable[[], bool], stopping: threading.Event) -> None:
        """Call the service at each interval while `can_warn`, until `stopping` is set."""
        due = 0.0
        while not stopping.wait(_POLL_S):
            if time.monotonic() >= due and can_warn():
                due = time.monotonic() + self._every_s
                self.call()

    def call(self) -> None:
        """Call the service once, and log a new kind of failure."""
        try:
            self._ping()
            self.fault = None
        except DeliveryError as error:
            if str(error) != self.fault:
                log.error("Cannot call the heartbeat address: %s", error)
            self.fault = str(error)
