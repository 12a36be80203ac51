"""Try the broker as the station would, without disturbing a station that runs."""

import secrets
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from floodeye.config.mqtt import Mqtt
from floodeye.errors import FloodeyeError
from floodeye.link.causes import explain
from floodeye.link.connection import Connection
from floodeye.link.listening import Subscription
from floodeye.store.outbox import Entry, Message

PATIENCE_S, VISIT_S = 10.0, 30.0


def probe_broker(mqtt: Mqtt, station_id: str) -> None:
    """Log in and leave, with no will and no message. Raises FloodeyeError with cause and fix."""
    with _visit(mqtt, station_id):
        pass


def deliver(mqtt: Mqtt, station_id: str, message: Message, topics: tuple[str, ...] = ()) -> None:
    """Hand over one message, and try subscribing to `topics`. Raises as `probe_broker` does."""
    with _visit(mqtt, station_id) as connection:
        if topics:
            connection.listen(Subscription(topics, lambda _topic, _payload: None, 0))
        connection.send(Entry(message))
        deadline = time.monotonic() + VISIT_S
        while connection.in_flight or not connection.caught_up:
            if time.monotonic() > deadline:
                raise TimeoutError(f"no answer for {VISIT_S:g} s")
            connection.poll(1)
        if connection.listener and connection.listener.refused:
            raise FloodeyeError(f"{mqtt.url} refuses the remote control topics.")


@contextmanager
def _visit(mqtt: Mqtt, station_id: str) -> Iterator[Connection]:
    client_id = f"floodeye-{station_id}-probe-{secrets.token_hex(3)}"
    try:
        with closing(Connection(mqtt, client_id, PATIENCE_S)) as connection:
            connection.open()
            yield connection
            connection.say_goodbye()
    except OSError as error:
        raise FloodeyeError(f"No link to {mqtt.url}: {explain(error, mqtt)}.") from None
