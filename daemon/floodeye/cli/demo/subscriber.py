"""An ordinary MQTT client: the demo knows only what the broker tells it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from floodeye.errors import FloodeyeError


@contextmanager
def subscription(port: int, topics: str, hear: Callable[[MQTTMessage], None]) -> Iterator[None]:
    """Yields once the broker has granted the subscription, so that no message is missed."""
    granted = threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)

    def subscribe(*_: object) -> None:
        client.subscribe(topics, qos=1)

    client.on_connect = subscribe
    client.on_subscribe = lambda *_: granted.set()
    client.on_message = lambda _client, _data, message: hear(message)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        if not granted.wait(30):
            raise FloodeyeError("the demo's broker did not accept a subscription within 30 s")
        yield
    finally:
        client.disconnect()
        client.loop_stop()
