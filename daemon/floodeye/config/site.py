"""The keys that name and place a station, which its own file and the centre's both have."""

import re
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from floodeye.config.base import Id, Section
from floodeye.display import Unit
from floodeye.text import nearest, one_line, quoted
from floodeye.units import length_unit

MAX_NAME_CHARS = 80
_UTC_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]\d\d?)(?::?00)?", re.IGNORECASE)


def _check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{quoted(name)} is not a time zone; {_suggest_zone(name)}") from None
    return name


def _suggest_zone(name: str) -> str:
    if offset := _UTC_OFFSET.fullmatch(name):
        return (
            f'for a clock with no summer time write "Etc/GMT{-int(offset[1]):+d}" '
            '(the sign is reversed), else a place like "Europe/Zurich"'
        )
    zones = sorted(available_timezones())
    by_city = {zone.rpartition("/")[2]: zone for zone in zones}
    spellings = by_city | {zone: zone for zone in zones}
    if close := nearest(name, spellings):
        return f'did you mean "{spellings[close]}"?'
    return 'use an IANA name like "Europe/Zurich", or "UTC"'


def _spell_unit(text: object) -> object:
    return (length_unit(text) or text) if isinstance(text, str) else text


ZoneName = Annotated[str, AfterValidator(_check_zone)]
UnitName = Annotated[Unit, BeforeValidator(_spell_unit)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_CHARS), AfterValidator(one_line)]


class SiteKeys(Section):
    """A station's id, and how it is shown to people."""

    id: Id
    """The station's name in readings and MQTT topics."""
    name: Name | None = None
    """Its name on pages and in notices, if not `id`."""
    river: Name | None = None
    """The river, lake or coast."""
    latitude: float | None = Field(None, ge=-90, le=90)
    """In WGS 84 degrees, negative in the south."""
    longitude: float | None = Field(None, ge=-180, le=180)
    """In WGS 84 degrees, negative in the west."""
    local_timezone: ZoneName | None = None
    """The IANA zone of the times on pages and in notices; if unset, the station's `timezone`."""
    units: UnitName | None = None
    """The unit of levels on pages and in notices; if unset, metres."""

    @model_validator(mode="after")
    def _check_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither")
        return self

    def site_keys(self) -> dict[str, Any]:
        """Return the keys that are set, but for `id`, as `make_site` takes them."""
        return self.model_dump(include=SiteKeys.model_fields.keys() - {"id"}, exclude_none=True)
