"""`[cap]`: who issues the station's CAP messages, and for where. See docs/cap.md."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from floodeye.config.base import Section

Place = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]
"""Latitude, then longitude, in WGS 84 degrees."""
Words = Annotated[str, Field(min_length=1, max_length=2000)]


class Cap(Section):
    sender: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    sender_name: Words | None = None
    # The station cannot know that its owner may warn the public, so that is never assumed.
    scope: Literal["restricted", "public"] = "restricted"
    area: Words | None = None
    polygon: Annotated[tuple[Place, ...], Field(max_length=500)] = ()
    instruction: Words | None = None
    expires_s: Annotated[float, Field(ge=600, le=604_800)] = 21_600.0

    @field_validator("sender")
    @classmethod
    def _can_be_referred_to(cls, sender: str | None) -> str | None:
        if sender and (not sender.isprintable() or set(sender) & set(" ,<&")):
            raise ValueError('may hold no space, comma, < or &; write it like "floods@example.org"')
        return sender

    @field_validator("polygon")
    @classmethod
    def _has_an_inside(cls, corners: tuple[Place, ...]) -> tuple[Place, ...]:
        if corners and len(set(corners)) < 3:
            raise ValueError("needs at least three different [latitude, longitude] corners")
        return corners
