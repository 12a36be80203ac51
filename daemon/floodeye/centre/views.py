"""Derive each station's condition and current levels from its state, and keep them for pages."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, get_args

from floodeye.centre.alarms import CentreTimeouts
from floodeye.centre.config import CentreConfig, DisplaySection
from floodeye.centre.recent import RecentLevels
from floodeye.centre.records import Condition, Contact, GaugeView, StationView
from floodeye.centre.state import LatestLevel, StationState
from floodeye.display import Site, make_site
from floodeye.formats.discharge import FLOW_WAIT_S, has_flow, may_stand_in
from floodeye.payloads import AlarmPayload, LevelPayload
from floodeye.readings import Reading

_RANK = {condition: rank for rank, condition in enumerate(get_args(Condition))}
_TIMEOUTS = CentreTimeouts()
_SLACK_S = 120.0  # for a burst's length, its delivery, and clocks that differ a little

# All of a view that time alone can change: the contact, whether each gauge is current, and which
# gauges' flow is awaited.
_Freshness = tuple[Contact, tuple[bool, ...], tuple[str, ...]]


class StationViews:
    """The cached view of every station. One thread at a time updates it; any may read."""

    def __init__(self, config: CentreConfig | None = None) -> None:
        self.listening = False
        display = config.display if config else DisplaySection()
        keys = {"local_timezone": display.timezone, "units": display.units}
        self._common_keys = {key: value for key, value in keys.items() if value}
        self._keys = {one.id: one.site_keys() for one in config.stations} if config else {}
        self._views: dict[str, StationView] = {}
        self._made_from: dict[str, tuple[StationState, _Freshness]] = {}
        self._recent: dict[str, dict[str, RecentLevels]] = {}  # by station and gauge
        self._changes = 0
        self._ranked: tuple[int, list[StationView]] = (0, [])

    def get(self, station: str) -> StationView | None:
        """Return a station's view, or None if it is unknown."""
        return self._views.get(station)

    def ranked(self) -> list[StationView]:
        """Return all views, worst first."""
        changes = self._changes
        if self._ranked[0] != changes:
            self._ranked = (changes, sorted(self._views.copy().values(), key=_rank))
        return self._ranked[1]

    def update(
        self, states: Iterable[StationState], now: datetime, readings: Iterable[Reading] = ()
    ) -> None:
        """Remake the views of stations whose state or freshness has changed, with new readings."""
        added = defaultdict(list)
        for reading in readings:
            added[reading.station].append(reading)
        for state in states:
            freshness = _judge_freshness(state, now, self.listening)
            old_state, old_freshness = self._made_from.get(state.id, (None, None))
            if state is not old_state or freshness != old_freshness:
                self._remake(state, freshness, added.get(state.id, []))

    def add_stored(self, station: str, readings: list[Reading]) -> None:
        """Add readings from the database to the recent ones of a station that has a view."""
        self._remake(*self._made_from[station], readings)

    def _remake(self, state: StationState, freshness: _Freshness, added: list[Reading]) -> None:
        before, recent = self._recent.get(state.id, {}), {}
        for name, latest in state.gauges.items():
            recent[name] = before.get(name, RecentLevels())
            if own := [reading for reading in added if reading.gauge == name]:
                recent[name] = recent[name].with_readings(own, latest.level.reading())
        self._recent[state.id], self._made_from[state.id] = recent, (state, freshness)
        site = self.find_site(state.id, state)
        self._views[state.id] = _make_view(state, site, recent, *freshness)
        self._changes += 1

    def find_site(self, station: str, state: StationState | None = None) -> Site:
        """Return how a station is shown: by the centre's file, and else by its own status."""
        own = state.status.site if state and state.status else None
        keys: dict[str, Any] = own.model_dump() if own else {}
        keys |= self._common_keys | self._keys.get(station, {})
        return make_site(station, **keys)


def _rank(view: StationView) -> tuple[int, bool, bool, str]:
    """Order by condition; within it the silent first, then those that are not acknowledged."""
    is_acknowledged = all(one.acknowledged_by for one in view.incidents)
    return _RANK[view.condition], view.silence is None, is_acknowledged, view.id


def _judge_freshness(state: StationState, now: datetime, listening: bool) -> _Freshness:
    contact = _judge_contact(state, now, listening)
    in_contact = contact in ("online", "sleeping")
    are_current = tuple(in_contact and _is_recent(state, g, now) for g in state.gauges.values())
    return contact, are_current, tuple(one for one in state.flows if _awaits_flow(state, one, now))


def _awaits_flow(state: StationState, gauge: str, now: datetime) -> bool:
    """Tell whether a gauge that has just measured flow has a new level, whose flow is to come."""
    latest, earlier = state.gauges.get(gauge), state.flows[gauge]
    if latest is None or not may_stand_in(earlier.level, latest.level):
        return False
    is_due = (now - latest.received).total_seconds() <= FLOW_WAIT_S
    return is_due and _is_recent(state, earlier, now)


def _choose_flow(state: StationState, gauge: str, awaited: tuple[str, ...]) -> LevelPayload | None:
    level = (state.flows if gauge in awaited else state.gauges)[gauge].level
    return level if has_flow(level) or level.flow_reasons else None


def _judge_contact(state: StationState, now: datetime, listening: bool) -> Contact:
    life = state.life
    if state.silence:
        return "silent"
    is_doubtful = life.heard is None or life.fear in ("lost", "stopped") or state.retired_by
    if is_doubtful or not listening or now >= _TIMEOUTS.deadline(life):
        return "unknown"
    return "sleeping" if life.fear == "overdue" else "online"


def _is_recent(state: StationState, latest: LatestLevel, now: datetime) -> bool:
    """Judge a reading's age by its arrival, and also by its own time if that can be trusted."""
    every_s = state.status.every_s if state.status else None
    if not every_s or state.life.fear == "overdue":
        every_s = max(every_s or 0, state.life.interval_s)
    level = latest.level
    is_time_doubtful = level.time_suspect or level.simulated
    taken = latest.received if is_time_doubtful else min(level.time, latest.received)
    return (now - taken).total_seconds() <= 2 * every_s + _SLACK_S


def _make_view(
    state: StationState,
    site: Site,
    recent: Mapping[str, RecentLevels],
    contact: Contact,
    are_current: tuple[bool, ...],
    awaited: tuple[str, ...],
) -> StationView:
    gauges = [
        GaugeView(
            id=name,
            current=g.level if is_current else None,
            last=g.level,
            received=g.received,
            waves=state.waves.get(name),
            points=recent[name].points,
            rate_m_per_h=recent[name].rate_m_per_h if is_current else None,
            flow=_choose_flow(state, name, awaited) if is_current else None,
        )
        for (name, g), is_current in zip(state.gauges.items(), are_current, strict=True)
    ]
    raised = [event for event in state.alarms.values() if event.state == "raised"]
    simulated = any(gauge.last.simulated for gauge in gauges)
    return StationView(
        id=state.id,
        site=site,
        condition=_judge_condition(state, contact, raised, gauges),
        contact=contact,
        last_heard=state.life.heard,
        silence=state.silence,
        gauges=tuple(sorted(gauges, key=lambda gauge: gauge.id)),
        raised=tuple(sorted(raised, key=lambda event: (_RANK[event.severity], event.alarm))),
        incidents=tuple(sorted(state.incidents.values(), key=lambda one: _RANK[one.severity])),
        unexplained=state.unexplained,
        status=state.status,
        config=state.config,
        results=state.results,
        pictures=tuple(state.pictures.values()),
        missing=sum(tracker.missing for tracker in state.ledgers.values()),
        counts=state.counts,
        last_fault=state.last_fault,
        simulated=simulated or bool(state.status and state.status.simulated),
        retired_by=state.retired_by,
        has_twin=state.sender.has_twin,
    )


def _judge_condition(
    state: StationState, contact: Contact, raised: list[AlarmPayload], gauges: list[GaugeView]
) -> Condition:
    found: list[Condition] = [event.severity for event in raised]
    if state.unexplained or state.sender.has_twin:
        found.append("warning")
    if contact == "silent":
        found.append("silent")
    if contact == "unknown":
        found.append("unknown")
    if not gauges or any(g.current is None or g.current.level_m is None for g in gauges):
        found.append("no_level")
    return min([*found, "ok"], key=_RANK.__getitem__)
