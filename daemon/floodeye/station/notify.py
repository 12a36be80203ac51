"""Tell systemd how the service is doing, by the protocol of sd_notify(3)."""

import os
import socket
import time
from contextlib import suppress

_USUAL_FEED_S = 10.0


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        # Taken out of the environment, so that a camera's command cannot speak for the daemon.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        usec = os.environ.get("WATCHDOG_USEC", "")
        self._feed_s = min(_USUAL_FEED_S, int(usec) / 4e6) if usec.isdecimal() else _USUAL_FEED_S
        self._feed_at = 0.0
        self._status = ""

    def ready(self) -> None:
        self._send("READY=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def status(self, line: str) -> None:
        if line != self._status:
            self._status = line
            self._send(f"STATUS={' '.join(line.split())}")

    def feed_watchdog(self) -> None:
        if (now := time.monotonic()) >= self._feed_at:
            self._feed_at = now + self._feed_s
            self._send("WATCHDOG=1")

    def _send(self, text: str) -> None:
        if not self._address:
            return
        # A service manager that is away or busy is no reason to stop measuring.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(1)
            sock.sendto(text.encode(errors="replace"), self._address)
