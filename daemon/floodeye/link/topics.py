"""The topic of each kind of message, and whether the broker retains it. See docs/mqtt.md."""

import json
from dataclasses import dataclass
from typing import Any

from floodeye.readings import Reading
from floodeye.store.outbox import Message


@dataclass(frozen=True)
class Topics:
    station: str

    def level(self, reading: Reading) -> Message:
        return Message(self._topic(f"level/{reading.gauge}"), _json(reading.payload()))

    def alarm(self, alarm: str, event: dict[str, Any] | None) -> Message:
        """With no event, the empty message that makes the broker forget the alarm."""
        return Message(self._topic(f"alarm/{alarm}"), _json(event) if event else b"", retain=True)

    def status(self, payload: dict[str, Any]) -> Message:
        return Message(self._topic("status"), _json(payload), retain=True)

    def _topic(self, tail: str) -> str:
        return f"floodeye/{self.station}/{tail}"


def _json(payload: dict[str, Any]) -> bytes:
    return json.dumps(payload, separators=(",", ":")).encode()
