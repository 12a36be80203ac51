"""The link: it carries the outbox to the broker, and decides nothing about what is in it."""

import logging
import random
import threading
import time
from contextlib import closing
from typing import Protocol

from floodeye.config.mqtt import Mqtt
from floodeye.link.connection import Connection
from floodeye.store.outbox import Message, Outbox

log = logging.getLogger(__name__)

WINDOW = 10  # messages in flight: the most that a new alarm ever waits behind
PATIENCE_S = 30.0
FIRST_RETRY_S, LAST_RETRY_S = 1.0, 15.0
FAREWELL_S = 1.0  # for the last messages, and again for the last status


class Presence(Protocol):
    """The status messages. They describe the present, so they never wait in the outbox."""

    def online(self) -> Message: ...
    def stopped(self) -> Message: ...
    def lost(self) -> Message: ...


class Link:
    """`run` needs a thread of its own; any thread may call `wake` and `stop`."""

    def __init__(
        self,
        broker: Mqtt,
        client_id: str,
        outbox: Outbox,
        presence: Presence,
        patience_s: float = PATIENCE_S,
    ) -> None:
        self._broker = broker
        self._client_id = client_id
        self._outbox = outbox
        self._presence = presence
        self._patience_s = patience_s
        self._news = threading.Event()
        self._stopping = threading.Event()
        self._orderly = True
        self._retry_s = FIRST_RETRY_S
        self._fault: str | None = None

    def wake(self) -> None:
        """Say that the outbox has new messages."""
        self._news.set()

    def stop(self, orderly: bool = True) -> None:
        """Send what a moment allows, and leave. After a crash, let the will speak."""
        self._orderly = orderly
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.is_set():
            connection = Connection(self._client_id, self._presence.lost(), self._patience_s)
            try:
                with closing(connection):
                    connection.open(self._broker)
                    self._serve(connection)
            except OSError as error:
                self._report(error)
                self._back_off()

    def _serve(self, connection: Connection) -> None:
        log.info("Connected to %s; %d messages wait", self._broker.url, self._outbox.depth())
        self._fault, self._retry_s = None, FIRST_RETRY_S
        connection.send(self._presence.online())
        self.wake()
        while not self._stopping.is_set():
            self._top_up(connection)
            self._collect(connection)
        self._leave(connection)

    def _top_up(self, connection: Connection) -> None:
        if not self._news.is_set():
            return
        self._news.clear()
        for id_, message in self._outbox.first(WINDOW).items():
            if id_ not in connection.in_flight and len(connection.in_flight) < WINDOW:
                connection.send(message, id_)

    def _collect(self, connection: Connection) -> None:
        in_flight = len(connection.in_flight)
        if acknowledged := connection.poll():
            self._outbox.remove(acknowledged)
        if len(connection.in_flight) < in_flight:
            self.wake()

    def _leave(self, connection: Connection) -> None:
        deadline = time.monotonic() + FAREWELL_S
        while self._outbox.first(1) and time.monotonic() < deadline:
            self._top_up(connection)
            self._collect(connection)
        if self._orderly:
            self._sign_off(connection)

    def _sign_off(self, connection: Connection) -> None:
        deadline = time.monotonic() + FAREWELL_S
        connection.send(self._presence.stopped())
        while connection.in_flight and time.monotonic() < deadline:
            self._collect(connection)
        if not connection.in_flight:  # otherwise the will is what says "offline"
            connection.say_goodbye()

    def _report(self, error: OSError) -> None:
        """Once a cause, so that a month without a link does not fill the journal."""
        if (fault := error.strerror or str(error)) != self._fault:
            self._fault = fault
            log.warning("No link to %s: %s. Messages wait on disk.", self._broker.url, fault)

    def _back_off(self) -> None:
        # The jitter keeps a fleet from returning to a restarted broker all at once.
        self._stopping.wait(self._retry_s * random.uniform(0.5, 1))
        self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)
