"""`[schedule]`: how often to measure, and to report."""

from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from floodeye.config.base import Section

USUAL_FAST_S = 60.0


class Schedule(Section):
    every_s: Annotated[float, Field(ge=0.1, le=86_400, strict=True)]
    fast_every_s: Annotated[float, Field(ge=0, le=86_400, strict=True)] | None = None
    fast_rate_m_per_h: Annotated[float, Field(gt=0, strict=True)] = 0.1
    status_every_s: Annotated[float, Field(ge=1, le=86_400, strict=True)] = 900.0

    def interval_s(self, fast: bool) -> float:
        """0 means back-to-back."""
        if not fast:
            return self.every_s
        return min(self.every_s, USUAL_FAST_S) if self.fast_every_s is None else self.fast_every_s

    @field_validator("fast_every_s")
    @classmethod
    def _is_faster(cls, fast_s: float | None, info: ValidationInfo) -> float | None:
        if fast_s is not None and fast_s > info.data.get("every_s", fast_s):
            raise ValueError("is longer than every_s; shorten it, or leave it out")
        if fast_s is not None and 0 < fast_s < 0.1:
            raise ValueError("must be at least 0.1, or 0 for back-to-back bursts")
        return fast_s
