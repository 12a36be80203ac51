"""What the station says about itself."""

from datetime import UTC, datetime
from typing import Any

from floodeye import __version__
from floodeye.config.model import Config
from floodeye.link.topics import Topics
from floodeye.readings import utc_text
from floodeye.store.outbox import Message


class Status:
    def __init__(self, config: Config) -> None:
        self._topics = Topics(config.station.id)
        self._simulated = any(camera.simulation for camera in config.cameras)

    def online(self) -> Message:
        return self._message(state="online", time=utc_text(datetime.now(UTC)))

    def stopped(self) -> Message:
        return self._message(state="offline", reason="stopped", time=utc_text(datetime.now(UTC)))

    def lost(self) -> Message:
        """The last will. It is written on connecting, so it cannot know its time."""
        return self._message(state="offline", reason="lost")

    def _message(self, **fields: Any) -> Message:
        payload = {"station": self._topics.station, **fields, "version": __version__}
        return self._topics.status(payload | ({"simulated": True} if self._simulated else {}))
