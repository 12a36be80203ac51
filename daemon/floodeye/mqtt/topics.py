"""Build a station's messages: the topic, payload and retain flag of each. See docs/mqtt.md."""

import base64
import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from floodeye.payloads import SnapshotPayload, encode_reading, encode_waves
from floodeye.readings import Reading, Waves
from floodeye.store.outbox import Message


@dataclass(frozen=True)
class Topics:
    """The builder of one station's messages, under `floodeye/<station>/`."""

    station: str

    def message(self, suffix: str, payload: dict[str, Any], retain: bool = False) -> Message:
        """Build a JSON message on any of the station's topics."""
        return Message(self._topic(suffix), _encode(payload), retain)

    def level(self, reading: Reading, series: str) -> Message:
        """Build the message of a reading."""
        return self.message(f"level/{reading.gauge}", encode_reading(reading) | {"series": series})

    def flow(self, reading: Reading, series: str) -> Message:
        """Build the message of a reading whose flow has been measured."""
        return self.message(f"flow/{reading.gauge}", encode_reading(reading) | {"series": series})

    def waves(self, waves: Waves, reading: Reading, series: str) -> Message:
        """Build the message of a wave record, which `reading` ended."""
        return self.message(
            f"waves/{reading.gauge}", encode_waves(waves, reading) | {"series": series}
        )

    def cap(self, document: bytes) -> Message:
        """Build the message of a CAP document, which is XML."""
        return Message(self._topic("cap"), document)

    def alarm(self, alarm: str, event: dict[str, Any] | None) -> Message:
        """Build an alarm's retained event. With None, it makes the broker forget the alarm."""
        return Message(self._topic(f"alarm/{alarm}"), _encode(event) if event else b"", retain=True)

    def picture(
        self,
        kind: Literal["snapshot", "evidence"],
        camera: str,
        jpeg: bytes,
        time: datetime,
        **fields: Any,
    ) -> Message:
        """Build the message of a fresh picture or of a stored one, with further `fields`."""
        payload = {
            "station": self.station,
            "camera": camera,
            "time": time,
            "event_id": None,
            **fields,
            "jpeg_base64": base64.b64encode(jpeg).decode(),
        }
        return self.message(f"{kind}/{camera}", SnapshotPayload.encode(payload))

    def status(self, payload: dict[str, Any]) -> Message:
        """Build the retained status."""
        return self.message("status", payload, retain=True)

    def _topic(self, suffix: str) -> str:
        return f"floodeye/{self.station}/{suffix}"


def _encode(payload: dict[str, Any]) -> bytes:
    return json.dumps(payload, separators=(",", ":")).encode()
