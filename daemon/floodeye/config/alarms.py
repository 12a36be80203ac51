"""`[[alarms]]`: when to warn."""

from typing import Annotated, Literal

from pydantic import Field

from floodeye.config.base import Id, Section

Severity = Literal["watch", "warning", "emergency"]


class LevelAlarm(Section):
    """Raised when the water reaches `level_m`; cleared once it is `hysteresis_m` back from it."""

    id: Id
    gauge: Id
    kind: Literal["above", "below"]
    severity: Severity
    level_m: Annotated[float, Field(strict=True)]
    # Wider than ripples and the scatter of a reading, so one crest gives one alarm.
    hysteresis_m: Annotated[float, Field(ge=0, strict=True)] = 0.05
