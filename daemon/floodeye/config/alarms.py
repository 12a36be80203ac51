"""`[[alarms]]`: when to warn."""

from typing import Literal

from floodeye.config.base import Id, Section

Severity = Literal["watch", "warning", "emergency"]


class LevelAlarm(Section):
    id: Id
    gauge: Id
    kind: Literal["above", "below"]
    severity: Severity
    level_m: float
