"""What the payloads are made of. Every size is bounded, far above what a station sends."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field

from floodeye.config.base import MAX_COORDINATE_M

MOST_ENTRIES = 1000  # gauges, cameras or alarms of one station


class Payload(BaseModel):
    """Unknown fields are dropped, so that a newer station can add some."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


def _in_utc(time: datetime) -> datetime:
    if not 1000 <= time.year <= 9000:  # leaves room for arithmetic
        raise ValueError("the year must be from 1000 to 9000")
    return time.astimezone(UTC)


Time = Annotated[AwareDatetime, AfterValidator(_in_utc)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Volume = Annotated[float, Field(ge=0, le=1e15)]
Rate = Annotated[float, Field(ge=-1e12, le=1e12)]
Metres = Annotated[float, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
# For vocabularies that may grow: a new kind of alarm must not make an old reader drop it.
Word = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")]
Words = Annotated[tuple[Word, ...], Field(max_length=64)]
Token = Annotated[str, Field(pattern=r"^[!-~]{1,128}$")]
# Neither PostgreSQL nor XML can hold a NUL.
Text = Annotated[str, Field(max_length=8192, pattern=r"^[^\x00]*$")]
