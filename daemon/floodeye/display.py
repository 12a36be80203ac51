"""A station's name and place, and its levels and times as the people there read them.

This is for pages and notices alone. All that is stored or published is in metres and UTC.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from floodeye.text import one_line
from floodeye.units import METRES

Unit = Literal["m", "ft"]


@dataclass(frozen=True)
class Display:
    """The time zone and the unit of length in which things are shown."""

    zone: tzinfo = UTC
    unit: Unit = "m"

    def convert(self, length_m: float) -> float:
        """Return a length, or a rate of it, in the unit."""
        return length_m / METRES[self.unit]

    def length(self, length_m: float) -> str:
        """Format a length to two decimals, like `2.14 m` or `7.02 ft`."""
        return f"{self.convert(length_m):z.2f} {self.unit}"

    def trend(self, rate_m_per_h: float) -> str:
        """Format a rate of rise, like `rising 0.12 m/h`, `falling 0.40 ft/h` or `steady`."""
        if round(self.convert(rate_m_per_h), 2) == 0:
            return "steady"
        verb = "rising" if rate_m_per_h > 0 else "falling"
        return f"{verb} {self.length(abs(rate_m_per_h))}/h"

    def discharge(self, m3_s: float, figures: int = 3) -> str:
        """Format a discharge to significant figures, like `54.2 m3/s` or `1,910 ft3/s`."""
        value = float(f"{m3_s / METRES[self.unit] ** 3:.{figures}g}")
        return f"{value:,.0f} {self.unit}3/s" if value >= 100 else f"{value:g} {self.unit}3/s"

    def clock(self, time: datetime, now: datetime) -> str:
        """Format a time like `14:05 CET`, after its date unless that is the date of `now`."""
        local, today = time.astimezone(self.zone), now.astimezone(self.zone)
        year = "" if local.year == today.year else f" {local.year}"
        date = "" if local.date() == today.date() else f"{local.day} {local:%b}{year} "
        return f"{date}{local:%H:%M %Z}"


@dataclass(frozen=True)
class Site:
    """How a station is shown. `name` is its id if it has no other."""

    name: str
    river: str | None = None
    position: tuple[float, float] | None = None  # latitude and longitude, in WGS 84 degrees
    display: Display = Display()


def make_site(
    station: str,
    name: str | None = None,
    river: str | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    local_timezone: str | None = None,
    units: str | None = None,
) -> Site:
    """Return a site from the keys of a file or a status. An unknown zone or unit is UTC or m."""
    try:
        zone: tzinfo = ZoneInfo(local_timezone) if local_timezone else UTC
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zone = UTC
    return Site(
        name=one_line(name or "") or station,
        river=one_line(river or "") or None,
        position=None if latitude is None or longitude is None else (latitude, longitude),
        display=Display(zone, "ft" if units == "ft" else "m"),
    )
