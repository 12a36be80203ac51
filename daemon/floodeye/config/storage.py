"""`[storage]`: how much a station keeps, and how much it spends on pictures."""

from typing import Annotated

from pydantic import Field

from floodeye.config.base import Section

MB = 1_000_000


class Storage(Section):
    quota_mb: Annotated[float, Field(ge=1, le=10_000_000)] = 2000.0
    evidence_every_s: Annotated[float, Field(ge=0, le=31_536_000)] = 600.0
    snapshots_mb_per_day: Annotated[float, Field(ge=0, le=100_000)] = 2.0
