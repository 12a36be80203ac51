"""What the writers take, wherever it is stored."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from floodeye.readings import Reading


@dataclass(frozen=True)
class Series:
    """One gauge's `readings`, in time order from `start` to `end`. They are read once."""

    station: str
    gauge: str
    start: datetime
    end: datetime
    readings: Iterable[Reading]
