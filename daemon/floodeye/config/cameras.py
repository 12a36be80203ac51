"""`[[cameras]]`: where pictures come from."""

import re
from datetime import UTC, datetime
from pathlib import Path

from pydantic import Field, ValidationInfo, field_validator

from floodeye.config.base import Id, LocalPath, Section, beside_the_file, usable_path

_SIMULATED = "sim:"
# Also an address that has lost its scheme: taken for a folder, its password would be logged.
_ADDRESS = re.compile(r"^\s*[A-Za-z][A-Za-z0-9+.-]+:/|://|^[^/]*:.*@")


class Camera(Section):
    id: Id
    source: str = Field(
        repr=False, description="the folder that pictures arrive in, or sim:<scenario>"
    )
    reference: LocalPath = Field(description="the picture in which the gauges' pixels are given")
    time_format: str | None = None
    calibration: LocalPath | None = None

    @property
    def simulation(self) -> str | None:
        """The scenario's name, if the pictures are rendered."""
        return self.source.removeprefix(_SIMULATED) if self.source.startswith(_SIMULATED) else None

    @property
    def folder(self) -> Path | None:
        """The inbox, if the source is one."""
        return Path(self.source) if self.simulation is None else None

    @field_validator("source")
    @classmethod
    def _resolve_source(cls, source: str, info: ValidationInfo) -> str:
        if _ADDRESS.search(source):
            raise ValueError("network cameras are not supported; give a folder of pictures")
        if source == _SIMULATED:
            raise ValueError('names no scenario; write it like "sim:flood"')
        if source.startswith(_SIMULATED):
            return source
        usable_path(source)
        return str(beside_the_file(Path(source), info))

    @field_validator("time_format")
    @classmethod
    def _gives_a_date(cls, pattern: str | None) -> str | None:
        if pattern is not None and not _keeps_the_date(pattern):
            raise ValueError(
                'must give year, month and day once each in strftime codes, like "%Y%m%d_%H%M%S" '
                "(%m is the month, %M the minute)"
            )
        return pattern


def _keeps_the_date(pattern: str) -> bool:
    sample = datetime(2021, 11, 23, 14, 35, 46, tzinfo=UTC)
    try:
        parsed = datetime.strptime(sample.strftime(pattern), pattern).replace(tzinfo=UTC)
    except (ValueError, re.error):
        return False
    return parsed.date() == sample.date()
