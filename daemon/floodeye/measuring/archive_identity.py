"""A digest of everything, other than the footage, that decides what a burst reads."""

import hashlib
import json
from pathlib import Path

from floodeye import __version__
from floodeye.config.model import Config


def identity(config: Config) -> str:
    """Files count by their content. Alarms, combining and the broker do not count."""
    facts = {
        "version": __version__,
        "station": config.station.id,
        "cameras": [camera.model_dump(exclude={"source"}) for camera in config.cameras],
        "gauges": [gauge.model_dump(exclude={"basin"}) for gauge in config.gauges],
    }
    return hashlib.sha256(json.dumps(facts, default=_content).encode()).hexdigest()


def _content(value: object) -> str:
    if not isinstance(value, Path):
        return str(value)
    try:
        with value.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"
