"""A station's thresholds, read from the outline of its configuration."""

from contextlib import suppress
from typing import Annotated

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError

from floodeye.centre.records import StationView
from floodeye.config.alarms import Severity
from floodeye.config.base import Id
from floodeye.exchange.fields import Metres, Word
from floodeye.web.hydrograph import Threshold

MOST_RULES = 200
_LEVEL_KINDS = ("above", "below", "forecast")


class Rule(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    id: Id
    gauge: Id
    kind: Word
    severity: Severity
    threshold: Annotated[
        Metres, Field(validation_alias=AliasChoices("level_m", "rate_m_per_h", "height_m"))
    ]

    @property
    def unit(self) -> str:
        return "m/h" if self.kind in ("rise", "fall") else "m"


def rules(view: StationView) -> list[Rule]:
    """The outline is unsigned and of any shape, so what is not a rule is passed over."""
    entries = ((view.config and view.config.config) or {}).get("alarms")
    found = []
    for entry in entries[:MOST_RULES] if isinstance(entries, list) else ():
        with suppress(ValidationError):
            found.append(Rule.model_validate(entry))
    return found


def thresholds(view: StationView, gauge: str) -> list[Threshold]:
    """One line a level. Without remote control, only a station's raised alarms tell of them."""
    known = [(r.kind, r.id, r.threshold, r.severity) for r in rules(view) if r.gauge == gauge] or [
        (event.kind, event.alarm, event.threshold_m, event.severity)
        for event in view.raised
        if event.gauge == gauge and event.threshold_m is not None
    ]
    lines: dict[float, Threshold] = {}
    for kind, name, level_m, severity in sorted(known):  # so `above` outranks `forecast`
        if kind in _LEVEL_KINDS:
            lines.setdefault(level_m, Threshold(name, level_m, severity))
    return list(lines.values())
