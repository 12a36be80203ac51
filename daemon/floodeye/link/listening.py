"""What the link hears: a subscription, and its progress on one connection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from paho.mqtt.client import Client

_HEADER_BYTES = 1024  # more than any of our topics
_READ_BYTES = 65_536  # paho makes up to 100 reads before it lets the link send again


@dataclass(frozen=True)
class Subscription:
    """`hear(topic, payload)` runs on the link's thread, so it must only queue the message.

    A payload over `limit_bytes` arrives cut short, but still over the limit.
    """

    topics: tuple[str, ...]
    hear: Callable[[str, bytes], None]
    limit_bytes: int


class Listener:
    def __init__(self, client: Client, subscription: Subscription) -> None:
        self.refused = False
        self.caught_up = False  # what the broker retained has been heard
        self._client, self._subscription = client, subscription
        self._awaited_bytes = 0
        client.on_message = lambda _c, _data, one: subscription.hear(one.topic, bytes(one.payload))
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        receive = client._sock_recv
        vars(client)["_sock_recv"] = lambda size: receive(min(size, _READ_BYTES))
        client.subscribe([(topic, 1) for topic in subscription.topics])

    def mind_download(self) -> bool:
        """Call after each read. True if a long message advanced, which shows a living link."""
        # paho has no limit of its own, and would gather MQTT's 256 MB in memory.
        partial = self._client._in_packet
        del partial["packet"][self._subscription.limit_bytes + _HEADER_BYTES :]
        before, self._awaited_bytes = self._awaited_bytes, partial["to_process"]
        return before != self._awaited_bytes

    def detach(self) -> None:
        """Without the cycle through the callbacks, paho's sockets close with the connection."""
        self._client.on_subscribe = self._client.on_unsubscribe = None
        vars(self._client).pop("_sock_recv", None)

    def _on_subscribe(self, client: Client, _data: Any, _mid: int, codes: Any, _props: Any) -> None:
        self.refused = any(code.is_failure for code in codes)
        # MQTT does not mark the last retained message, but a later request is answered after it.
        client.unsubscribe(f"{self._subscription.topics[0]}/none")

    def _on_unsubscribe(self, *_: Any) -> None:
        self.caught_up = True
