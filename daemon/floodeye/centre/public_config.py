"""The section `[public]`. See docs/public.md."""

from typing import Literal, Self

from pydantic import Field, model_validator

from floodeye.config.alarms import Cap, CapText
from floodeye.config.base import Id, Section
from floodeye.config.site import Name

MAX_STATIONS = 500


class PublicCap(Cap):
    """Who issues the public feed's messages, and for which area. `scope` is always public."""

    scope: Literal["public"] = "public"
    """Always `"public"`."""
    area: CapText | None = None
    """The area in words. If unset, the station's river and name."""
    radius_km: float = Field(1.0, gt=0, le=100)
    """Without a `polygon`, the area is a circle of this radius around the station."""
    unconfirmed: bool = False
    """Whether the feed also carries alarms that no second burst has confirmed, as `Possible`."""


class StationCap(PublicCap):
    """What differs from `[public.cap]` for one station."""

    id: Id
    """One of `stations`."""


class PublicSection(Section):
    """What anyone may see, with no login. See docs/public.md."""

    title: Name = "River levels"
    """The heading of the page and of the feed."""
    stations: tuple[Id, ...] = Field(default=(), max_length=MAX_STATIONS)
    """The ids of up to 500 stations that are shown. No other is."""
    pictures: tuple[Id, ...] = Field(default=(), max_length=MAX_STATIONS)
    """Those of `stations` whose newest picture is shown. It may show people and their homes."""
    contact: str | None = Field(None, min_length=1, max_length=500)
    """A line on every page, such as whom to call."""
    cap: PublicCap = Field(default_factory=PublicCap)
    """The issuer of the CAP feed, and what all its messages share."""
    areas: tuple[StationCap, ...] = Field(default=(), max_length=MAX_STATIONS)
    """Optional: each station's own area and instruction in the CAP feed."""

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        areas = tuple(one.id for one in self.areas)
        for key, ids in {
            "stations": self.stations,
            "pictures": self.pictures,
            "areas": areas,
        }.items():
            for index, id_ in enumerate(ids):
                if id_ not in self.stations:
                    raise ValueError(f'{key} names "{id_}"; add it to stations, or remove it')
                if id_ in ids[:index]:
                    raise ValueError(f'{key} names "{id_}" twice; remove one')
        return self

    def cap_of(self, station: str) -> PublicCap:
        """Return `cap`, with the keys that the station's entry of `areas` sets."""
        own = next((one for one in self.areas if one.id == station), None)
        keys = own.model_dump(exclude_unset=True, exclude={"id"}) if own else {}
        return self.cap.model_copy(update=keys)
