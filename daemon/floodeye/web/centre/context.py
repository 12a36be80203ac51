"""What the pages and the API share: the routes' dependencies, and a station's alarm rules."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError

from floodeye.alarms.wording import KIND_WORDS
from floodeye.centre.actions import OperatorActions
from floodeye.centre.config import CentreConfig
from floodeye.centre.records import NOT_COLLECTING, StationView
from floodeye.centre.store import CentreStore
from floodeye.config.alarms import ALARM_MODELS, THRESHOLD_KEYS, Severity
from floodeye.config.base import Id
from floodeye.errors import FloodeyeError
from floodeye.notify.incidents import Incident, describe_incident, update_event
from floodeye.payloads import AlarmPayload, Metres, Word
from floodeye.web.acknowledge import LinkedIncident
from floodeye.web.centre.wording import CONDITIONS

log = logging.getLogger(__name__)

API = "/api/v1"
PUBLIC_PATH = "/public"
MAX_RULES = 200


@dataclass(frozen=True)
class CentreHealth:
    """What is wrong with the centre itself."""

    fault: str | None  # why it is not collecting
    failing: tuple[str, ...]  # a sentence for each failing target

    @property
    def collecting(self) -> bool:
        """Whether the centre is receiving from the broker and storing."""
        return self.fault is None


@dataclass(frozen=True)
class PendingThreshold:
    """A threshold change that was signed and sent, but not yet applied when the request ended."""

    revision: int
    alarm: str
    value: float
    by: str


@dataclass(frozen=True)
class CentreContext:
    """The running centre, as the routes use it."""

    store: CentreStore
    actions: OperatorActions
    faults: Callable[[], Sequence[str]]
    config: CentreConfig
    sent: dict[str, PendingThreshold] = field(default_factory=dict)  # by station

    def health(self) -> CentreHealth:
        """Sort the centre's faults into the collector's and the targets'."""
        faults = self.faults()
        own = [one for one in faults if one.startswith(NOT_COLLECTING)]
        fault = own[0].removeprefix(NOT_COLLECTING) if own else None
        return CentreHealth(fault, tuple(one for one in faults if one not in own))

    def find_pending(self, view: StationView) -> PendingThreshold | None:
        """Return the threshold change that the station has yet to answer, if any."""
        change = self.sent.get(view.id)
        answered = view.config.revision if view.config else 0
        return change if change and change.revision > answered else None

    def list_recipients(self) -> list[str]:
        """Return everyone to whom links are sent."""
        return [one.recipient for one in self.store.notices.routes.values() if one.recipient]

    def find_incident(self, incident_id: str) -> LinkedIncident | None:
        """Return the open incident of this id, as a link's page shows it."""
        found = (
            (v, one) for v in self.store.overview() for one in v.incidents if one.id == incident_id
        )
        view, incident = next(found, (None, None))
        if view is None or incident is None:
            return None
        event = next((one for one in view.raised if one.alarm == incident.lead), None)
        if gauge := next((one for one in view.gauges if event and one.id == event.gauge), None):
            event = update_event(event, gauge.last.reading())
        entry = describe_incident(view.id, incident, event, datetime.now(UTC))
        return LinkedIncident.describe(entry, incident, self.store.notices.describe(entry))

    def acknowledge(self, station: str, incident_id: str, round_: int, by: str) -> Incident:
        """Acknowledge an incident here, which needs no key and no link to the station.

        The station is then told if it can be, so that it stops repeating the alarms.
        """
        seen = self.store.station(station)
        incident = self.store.acknowledge_incident(station, incident_id, round_, by)
        if seen and seen.contact == "online" and self.actions.can_sign:
            events = [
                e for e in seen.raised if e.alarm in incident.alarms and not e.acknowledged_by
            ]
            arguments = events, incident.acknowledged_by or by
            threading.Thread(target=self._tell_station, args=arguments, daemon=True).start()
        return incident

    def _tell_station(self, events: Sequence[AlarmPayload], by: str) -> None:
        for event in events:
            try:
                self.actions.acknowledge(event.station, event.alarm, by, event.id)
            except FloodeyeError as error:
                log.warning("%s still repeats %s: %s", event.station, event.alarm, error)


async def _get_context(request: Request) -> CentreContext:
    context: CentreContext = request.app.state.centre
    return context


Centre = Annotated[CentreContext, Depends(_get_context)]


async def _get_station(station: str, centre: Centre) -> StationView:
    if (view := centre.store.station(station)) is None:
        raise HTTPException(404, f"There is no station {station[:64]!r}.")
    return view


Station = Annotated[StationView, Depends(_get_station)]


def count_conditions(views: Sequence[StationView]) -> dict[str, int]:
    """Count the stations in each condition. A silent one with a raised alarm counts in both."""
    found = Counter(view.condition for view in views)
    found["silent"] = sum(view.silence is not None for view in views)
    return {condition: found[condition] for condition in CONDITIONS}


class ReportedRule(BaseModel):
    """An alarm rule, as the outline of a station's configuration gives it."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    id: Id
    gauge: Id
    kind: Word
    severity: Severity
    threshold: Annotated[Metres, Field(validation_alias=AliasChoices(*THRESHOLD_KEYS.values()))]

    @property
    def unit(self) -> str:
        """The threshold's unit."""
        return ALARM_MODELS[self.kind].threshold_unit if self.kind in ALARM_MODELS else "m"

    @property
    def condition(self) -> str:
        """The words before the threshold. A newer station's kind stands for itself."""
        return KIND_WORDS[self.kind].condition if self.kind in KIND_WORDS else self.kind


# Each station's outline as last read, and its rules, which a list of all stations would read anew.
_read_before: dict[str, tuple[object, list[ReportedRule]]] = {}


def read_rules(view: StationView) -> list[ReportedRule]:
    """Return a station's rules. The outline is unsigned and of any shape; the rest is skipped."""
    entries = ((view.config and view.config.config) or {}).get("alarms")
    if not isinstance(entries, list):
        return []
    source, rules = _read_before.get(view.id, (None, []))
    if source is not entries:
        rules = []
        for entry in entries[:MAX_RULES]:
            with suppress(ValidationError):
                rules.append(ReportedRule.model_validate(entry))
        _read_before[view.id] = entries, rules
    return list(rules)
