"""One connection to the broker, from CONNECT until it is lost."""

import socket
import time
from collections import deque
from typing import Any

from paho.mqtt.client import Client, error_string
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from floodeye.config.mqtt import Mqtt
from floodeye.store.outbox import Message

KEEPALIVE_S = 60
POLL_S = 0.1


class Connection:
    """Every failure is an `OSError`, after which the connection is of no further use.

    Each has its own paho client, so paho's queue in memory dies with it and the outbox alone
    decides what is sent again. paho runs on the caller's thread, where it cannot die unseen.
    """

    def __init__(self, client_id: str, will: Message, patience_s: float) -> None:
        self._patience_s = patience_s
        self._heard_at = time.monotonic()
        self._unacknowledged: dict[int, int | None] = {}  # paho's message id -> the outbox's
        self._connacks: deque[Any] = deque()
        self._pubacks: deque[int] = deque()
        self._client = Client(CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        self._client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        _enqueue_answers(self._client, self._connacks, self._pubacks)

    def open(self, broker: Mqtt) -> None:
        self._client.connect_timeout = self._patience_s
        self._client.connect(broker.host, broker.port, KEEPALIVE_S)
        self._heard_at = time.monotonic()
        while not self._connacks:
            outcome = self._client.loop(POLL_S)
            if self._connacks and self._connacks[0].is_failure:
                raise ConnectionError(f"the broker refused the station: {self._connacks[0]}")
            _check(outcome)
            self._check_patience()

    @property
    def in_flight(self) -> list[int | None]:
        """The outbox ids of the messages that are sent and not yet acknowledged."""
        return list(self._unacknowledged.values())

    def send(self, message: Message, outbox_id: int | None = None) -> None:
        if not self._unacknowledged:
            self._heard_at = time.monotonic()
        sent = self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        _check(sent.rc)
        self._unacknowledged[sent.mid] = outbox_id

    def poll(self) -> list[int]:
        """Serve the socket for a moment. Returns the outbox ids that were acknowledged."""
        outcome = self._client.loop(POLL_S)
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
        if sock := self._client.socket():
            sock.close()

    def _take_acknowledged(self) -> list[int]:
        self._heard_at = time.monotonic()
        ids = [self._unacknowledged.pop(mid, None) for mid in self._pubacks]
        self._pubacks.clear()
        return [id_ for id_ in ids if id_ is not None]

    def _check_patience(self) -> None:
        if time.monotonic() - self._heard_at > self._patience_s:
            raise TimeoutError(f"no answer for {self._patience_s:g} s")


def _enqueue_answers(client: Client, connacks: deque[Any], pubacks: deque[int]) -> None:
    client.on_connect = lambda _client, _data, _flags, reason, _props: connacks.append(reason)
    client.on_publish = lambda _client, _data, mid, _reason, _props: pubacks.append(mid)
    client.on_socket_open = lambda _client, _data, sock: _send_at_once(sock)


def _send_at_once(sock: object) -> None:
    """Without this an alarm waits a round trip behind the packet before it."""
    if isinstance(sock, socket.socket):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _check(outcome: MQTTErrorCode) -> None:
    if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
        raise ConnectionError(error_string(outcome).rstrip("."))
