"""One connection to the broker, from CONNECT until it is lost."""

import selectors
import socket
import time
from collections import deque
from typing import Any

from paho.mqtt.client import Client, error_string
from paho.mqtt.enums import MQTTErrorCode

from floodeye.config.mqtt import Mqtt
from floodeye.link.bell import Bell
from floodeye.link.causes import LoginRefusedError, UnansweredError
from floodeye.link.client import make_client
from floodeye.link.listening import Listener, Subscription
from floodeye.store.outbox import Entry, Message

KEEPALIVE_S = 60


class Connection:
    """Every failure is an `OSError`, after which the connection is of no further use.

    Each has its own paho client, so paho's queue in memory dies with it and the outbox alone
    decides what is sent again. paho runs on the caller's thread, where it cannot die unseen.
    """

    def __init__(self, broker: Mqtt, client_id: str, patience_s: float) -> None:
        self._broker = broker
        self._patience_s = patience_s
        self._heard_at = time.monotonic()
        self._unacknowledged: dict[int, Entry] = {}  # by paho's message id
        self._connacks: deque[Any] = deque()
        self._pubacks: deque[int] = deque()
        self.listener: Listener | None = None
        self._client = make_client(broker, client_id)
        _enqueue_answers(self._client, self._connacks, self._pubacks)

    def open(self, will: Message | None = None) -> None:
        if will:
            self._client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        self._client.connect_timeout = self._patience_s
        self._client.connect(self._broker.host, self._broker.port, KEEPALIVE_S)
        self._heard_at = time.monotonic()
        while not self._connacks:
            self._check_patience()
            if self._turn(self._patience_left_s(), None) and not self._connacks:
                raise UnansweredError("the broker hung up before the login")
        if self._connacks[0].is_failure:
            raise LoginRefusedError(f"the broker refused the station: {self._connacks[0]}")

    def listen(self, subscription: Subscription) -> None:
        self.listener = Listener(self._client, subscription)

    @property
    def caught_up(self) -> bool:
        return self.listener is None or self.listener.caught_up

    @property
    def in_flight(self) -> list[Entry]:
        """What is sent and not yet acknowledged."""
        return list(self._unacknowledged.values())

    def send(self, entry: Entry) -> None:
        if not self._unacknowledged:
            self._heard_at = time.monotonic()
        message = entry.message
        sent = self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        self._unacknowledged[sent.mid] = entry
        _check(sent.rc)

    def poll(self, wait_s: float, bell: Bell | None = None) -> list[Entry]:
        """Serve the socket until it or the bell stirs. Returns what was acknowledged."""
        if self._unacknowledged:
            wait_s = min(wait_s, self._patience_left_s())
        outcome = self._turn(wait_s, bell)
        if self.listener and self.listener.mind_download():
            self._heard_at = time.monotonic()  # an acknowledgement may be queued behind it
        if self._pubacks:  # these count even if the connection then broke; the next poll tells
            return self._take_acknowledged()
        _check(outcome)
        if self._unacknowledged:
            self._check_patience()
        return []

    def say_goodbye(self) -> None:
        """Leave in order, so that the broker discards the will."""
        self._client.disconnect()

    def close(self) -> None:
        """Drop the socket. Without a goodbye, the broker publishes the will."""
        if self.listener:
            self.listener.detach()
        if sock := self._client.socket():
            sock.close()

    def _turn(self, wait_s: float, bell: Bell | None) -> MQTTErrorCode:
        client = self._client
        if not (sock := client.socket()):
            return MQTTErrorCode.MQTT_ERR_CONN_LOST
        _wait(sock, client.want_write(), bell, wait_s)
        return (
            client.loop_read()
            or (client.want_write() and client.loop_write())
            or client.loop_misc()
        )

    def _take_acknowledged(self) -> list[Entry]:
        self._heard_at = time.monotonic()
        entries = [self._unacknowledged.pop(mid, None) for mid in self._pubacks]
        self._pubacks.clear()
        return [entry for entry in entries if entry]

    def _patience_left_s(self) -> float:
        return self._heard_at + self._patience_s - time.monotonic()

    def _check_patience(self) -> None:
        if self._patience_left_s() <= 0:
            raise TimeoutError(f"no answer for {self._patience_s:g} s")


def _wait(sock: Any, writing: bool, bell: Bell | None, wait_s: float) -> None:
    if hasattr(sock, "pending") and sock.pending():  # TLS holds bytes that the kernel handed over
        return
    with selectors.PollSelector() as selector:
        selector.register(sock, selectors.EVENT_READ | (selectors.EVENT_WRITE if writing else 0))
        if bell:
            selector.register(bell, selectors.EVENT_READ)
        selector.select(wait_s)


def _enqueue_answers(client: Client, connacks: deque[Any], pubacks: deque[int]) -> None:
    client.on_connect = lambda _client, _data, _flags, reason, _props: connacks.append(reason)
    client.on_publish = lambda _client, _data, mid, _reason, _props: pubacks.append(mid)
    client.on_socket_open = lambda _client, _data, sock: _send_at_once(sock)


def _send_at_once(sock: Any) -> None:
    """Without this an alarm waits a round trip behind the packet before it."""
    # paho's WebSocket wrapper offers its descriptor, but no options.
    with socket.socket(fileno=socket.dup(sock.fileno())) as plain:
        plain.setblocking(False)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _check(outcome: MQTTErrorCode) -> None:
    if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
        raise ConnectionError(error_string(outcome).rstrip("."))
