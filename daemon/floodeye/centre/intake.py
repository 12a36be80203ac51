"""Check a batch of stations' messages against the limits, and store it in one transaction.

Backlogs arrive after the present state, so each message is first compared with the one held.
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from floodeye.centre import alarms, events
from floodeye.centre.change import Change
from floodeye.centre.database import CentreDatabaseError, UnstorableError
from floodeye.centre.records import CONFIGURATION, SnapshotInfo
from floodeye.centre.state import GapTracker, LatestLevel
from floodeye.centre.store import CentreStore
from floodeye.formats.discharge import is_flow_final, rank_flow
from floodeye.messages import Incoming, MalformedError, read_message
from floodeye.payloads import (
    AlarmPayload,
    EvidencePayload,
    FlowPayload,
    LevelPayload,
    SnapshotPayload,
    StatusPayload,
    WavesPayload,
)
from floodeye.rates import TokenBucket
from floodeye.remote.messages import CommandResult, ConfigState
from floodeye.text import printable

log = logging.getLogger(__name__)

# All limits are far above real use. But for the first, they are for each station.
MAX_STATIONS = 10_000
MAX_GAUGES = 64
MAX_CAMERAS = 32
MAX_SERIES = 8
MAX_RESULTS = 10
MAX_SOURCE_CHARS = 255
MAX_OLD_EVENTS = 500  # that are asked for again
# A token bucket for each kind of topic, so that pictures cannot crowd out alarms: kilobytes at
# once, and each second after that. A message counts as at least one kilobyte.
RATES_KB = {
    "level": (100_000, 200),
    "flow": (100_000, 200),
    "waves": (100_000, 200),
    "alarm": (5_000, 1),
    "status": (50_000, 20),
    "other": (50_000, 50),
}
_MAX_CLOCK_ERROR = timedelta(hours=1)
_JUST_NOW = timedelta(seconds=60)
_FORGET_GAUGE_AFTER = timedelta(hours=1)


@dataclass(frozen=True)
class StationMessage:
    """An MQTT message as the centre received it."""

    topic: str
    payload: bytes
    retained: bool = False

    def split_topic(self) -> tuple[str, str, str]:
        """Return the station, the kind of topic, and the id after it. Any may be empty."""
        _, station, kind, name, *_ = (*self.topic.split("/"), "", "", "")
        return station, kind, name


class CentreIntake:
    """The way from received messages into a store.

    `refused` counts refusals since the start by cause, including those of unknown stations.
    """

    def __init__(self, store: CentreStore) -> None:
        self._store = store
        self._buckets: dict[tuple[str, str], TokenBucket] = {}
        self.refused: Counter[str] = Counter()

    def take(self, messages: Sequence[StationMessage], now: datetime) -> None:
        """Store or refuse every message. They may then be acknowledged, unless this raises.

        A message that can never be stored is refused alone, or the broker would resend it for ever.
        """
        try:
            with self._store.changing(now) as change:
                for message in messages:
                    self._apply_or_refuse(change, message)
        except Exception as error:
            if isinstance(error, CentreDatabaseError) and not isinstance(error, UnstorableError):
                raise
            if len(messages) > 1:
                for message in messages:
                    self.take([message], now)
                return
            with self._store.changing(now) as change:
                reason = f"it cannot be stored ({type(error).__name__})"
                self._refuse(change, messages[0], "malformed", reason)

    def _apply_or_refuse(self, change: Change, message: StationMessage) -> None:
        station, kind, name = message.split_topic()
        is_known = station in change
        within_rate = not is_known or self._admit(station, kind, len(message.payload), change.now)
        if not is_known and len(change.before) >= MAX_STATIONS:
            self._refuse(change, message, "over_limit", "there are too many stations")
        elif not within_rate and kind != "alarm":
            self._refuse(change, message, "over_rate", "the station sends too much")
        elif is_known and kind == "alarm" and not message.payload:
            events.withdraw(change, station, name, within_rate)
        else:
            try:
                if parsed := read_message(message.topic, message.payload):
                    _apply(change, parsed, message.retained, within_rate)
            except MalformedError as error:
                self._refuse(change, message, "malformed", str(error))

    def _admit(self, station: str, kind: str, size_bytes: int, now: datetime) -> bool:
        key = station, kind if kind in RATES_KB else "other"
        if key not in self._buckets:
            self._buckets[key] = TokenBucket(*RATES_KB[key[1]])
        return self._buckets[key].take(now.timestamp(), max(1, size_bytes / 1000))

    def _refuse(self, change: Change, message: StationMessage, cause: str, reason: str) -> None:
        station, _, _ = message.split_topic()
        self.refused[cause] += 1
        count = self.refused[cause]
        description = f"{ascii(message.topic[:160])[1:-1]}: {reason}"
        if station in change:
            change.count(station, cause)
            change.set(station, last_fault=description)
            count = change[station].counts[cause]
        if count.bit_count() == 1:  # the 1st, 2nd, 4th, 8th..., so that the log is not flooded
            log.warning("Refused %s (%s so far)", description, count)


def _apply(change: Change, message: Incoming, retained: bool, within_rate: bool) -> None:
    if isinstance(message, StatusPayload):
        _apply_status(change, message, retained)  # which decides whether it is a sign of life
        return
    if isinstance(message, AlarmPayload):
        if _is_in_future(message.time, change.now) and not message.simulated:
            change.count(message.station, "future")
            message = message.model_copy(update={"time_suspect": True})
        events.apply_event(change, message, retained, within_rate)
    elif isinstance(message, LevelPayload):
        _apply_level(change, message)
    elif isinstance(message, WavesPayload):
        _apply_waves(change, message)
    elif isinstance(message, SnapshotPayload):
        _apply_snapshot(change, message)
    else:
        _apply_answer(change, message)
    if not retained:
        alarms.mark_alive(change, message.station)


def _is_in_future(time: datetime, now: datetime) -> bool:
    return time > now + _MAX_CLOCK_ERROR


def _apply_level(change: Change, level: LevelPayload) -> None:
    state = change[level.station]
    tracker = state.ledgers.get(level.series, GapTracker(level.seq, level.seq))
    trackers = state.ledgers | {level.series: tracker.with_received(level.seq, change.now)}
    change.set(state.id, ledgers=dict(list(trackers.items())[-MAX_SERIES:]))
    old = state.gauges.get(level.gauge)
    if old is None and len(state.gauges) >= MAX_GAUGES:
        change.count(state.id, "over_limit")
        return
    if _is_in_future(level.time, change.now) and not level.simulated:
        change.count(state.id, "future")
        level = level.model_copy(update={"time_suspect": True})
    if len(level.source) > MAX_SOURCE_CHARS:
        level = level.model_copy(update={"source": level.source[:MAX_SOURCE_CHARS]})
    change.levels.append(level)
    if latest := _choose_latest(level, old, state.series, change.now):
        change.set(state.id, gauges=state.gauges | {level.gauge: latest})
    if is_flow_final(level):
        flows = {name: one for name, one in state.flows.items() if name in state.gauges}
        if latest := _choose_latest(level, flows.get(level.gauge), state.series, change.now):
            change.set(state.id, flows=flows | {level.gauge: latest})


def _choose_latest(
    new: LevelPayload, old: LatestLevel | None, series: str | None, now: datetime
) -> LatestLevel | None:
    """Return what replaces `old`, if anything. A flow makes its reading no younger."""
    if old is None:
        return LatestLevel(new, now)
    held = old.level
    if (new.series, new.seq, new.time) == (held.series, held.seq, held.time):
        return LatestLevel(new, old.received) if rank_flow(new) > rank_flow(held) else None
    if isinstance(new, FlowPayload) and new.time < held.time and not held.time_suspect:
        return None
    return LatestLevel(new, now) if _is_newer_level(new, old, series, now) else None


def _is_newer_level(new: LevelPayload, old: LatestLevel, series: str | None, now: datetime) -> bool:
    if new.late:  # the station knows of a newer picture
        return False
    # A station restored from a backup counts from lower down, but its readings are dated now.
    is_restored = not new.time_suspect and old.received + _JUST_NOW < new.time < now + _JUST_NOW
    return is_restored or _is_newer_record(new, old.level, series)


def _is_newer_record(
    new: LevelPayload | WavesPayload, old: LevelPayload | WavesPayload, present_series: str | None
) -> bool:
    if new.series == old.series:
        return new.seq > old.seq
    if new.series == present_series:
        return True
    if new.time_suspect or old.time_suspect:
        return old.series != present_series
    return new.time > old.time


def _apply_waves(change: Change, waves: WavesPayload) -> None:
    state = change[waves.station]
    old = state.waves.get(waves.rig)
    if old is None and len(state.waves) >= MAX_CAMERAS:
        change.count(state.id, "over_limit")
        return
    if _is_in_future(waves.time, change.now):
        waves = waves.model_copy(update={"time_suspect": True})
    change.set(state.id)  # a change with no state is not written
    change.waves.append(waves)
    if old is None or _is_newer_record(waves, old, state.series):
        change.set(state.id, waves=state.waves | {waves.rig: waves})


def _apply_snapshot(change: Change, snapshot: SnapshotPayload) -> None:
    state, camera = change[snapshot.station], snapshot.camera
    old = state.pictures.get(camera)
    if old is None and len(state.pictures) >= MAX_CAMERAS:
        change.count(state.id, "over_limit")
        return
    change.set(state.id)  # a change with no state is not written
    change.pictures.append(snapshot)
    if isinstance(snapshot, EvidencePayload):
        return
    if old is None or _is_newer_snapshot(snapshot, old):
        info = SnapshotInfo(camera, snapshot.time, change.now, snapshot.event_id)
        change.set(state.id, pictures=state.pictures | {camera: info})
        change.jpegs[state.id, camera] = snapshot.jpeg()


def _is_newer_snapshot(new: SnapshotPayload, old: SnapshotInfo) -> bool:
    if _is_in_future(old.time, old.received):  # or it would keep its place for ever
        return new.time >= old.received - _MAX_CLOCK_ERROR
    return new.time >= old.time


def _apply_status(change: Change, status: StatusPayload, retained: bool) -> None:
    old, old_series = change[status.station].status, change[status.station].series
    if retained and status == old:
        return
    if old is None or status.time is not None:  # a last will has no time, and no details
        change.set(status.station, status=status)
    alarms.expect_next_message(change, status, retained)
    if status.time is None:
        return
    if old and old.rules is not None and status.rules is not None:
        _record_rule_changes(change, status.station, old.rules, status.rules)
    is_new_series = old_series not in (None, change[status.station].series)
    _expect_events(change, status, is_new_series)
    if not retained:
        events.compare_status(change, status, old)
        _compare_gauges(change, status)


def _expect_events(change: Change, status: StatusPayload, is_new_series: bool) -> None:
    """Note the alarm events that have not come, also those from before the centre first ran."""
    if status.events is None:
        return
    state, (first, last) = change[status.station], status.events
    # A retained status may be older than the retained events.
    held = (event.number or 0 for event in state.alarms.values() if event.series == state.series)
    tracker, last = state.event_ledger, max((last, *held))
    if tracker is None:
        change.set(state.id, events_before=last)
    if tracker is None or is_new_series or last - tracker.highest > MAX_OLD_EVENTS:
        before = max(first - 1, last - MAX_OLD_EVENTS, 0)
        tracker = GapTracker(before, before)
    if is_new_series:
        change.set(state.id, events_before=0)
    change.set(state.id, event_ledger=tracker.with_expected(last, change.now))


def _compare_gauges(change: Change, status: StatusPayload) -> None:
    """Forget removed gauges, and note readings that are missing from the end of the series."""
    state = change[status.station]
    if not status.gauges:
        return
    recent = change.now - _FORGET_GAUGE_AFTER
    kept = {n: g for n, g in state.gauges.items() if n in status.gauges or g.received > recent}
    change.set(state.id, gauges=kept)
    if state.series and (tracker := state.ledgers.get(state.series)):
        seq = max((gauge.last.seq for gauge in status.gauges.values() if gauge.last), default=0)
        tracker = tracker.with_expected(seq, change.now)
        change.set(state.id, ledgers=state.ledgers | {state.series: tracker})


def _apply_answer(change: Change, answer: ConfigState | CommandResult) -> None:
    if not 1000 <= answer.time.year <= 9000:
        raise MalformedError("time: the year must be from 1000 to 9000")
    results = change[answer.station].results
    if isinstance(answer, ConfigState):
        _record_revision(change, answer)
        change.set(answer.station, config=answer)
    elif answer not in results:
        change.set(answer.station, results=(answer, *results)[:MAX_RESULTS])


def _record_revision(change: Change, answer: ConfigState) -> None:
    """Add the outcome of a configuration change to the history."""
    state = change[answer.station]
    old = state.config
    if old is None or answer.config is None:
        return
    is_new = (old.digest, old.outcome) != (answer.digest, answer.outcome)
    if is_new and answer.outcome not in ("none", "applying"):
        by = f", by {answer.by[:100]}," if answer.by else ""
        outcome = answer.outcome.replace("_", " ")
        _record(change, state.id, f"Revision {answer.revision} for {state.id}{by} was {outcome}.")
    # A status of release 0.1 has no rules, so they are read from the configuration's outline.
    if old.config and not (state.status and state.status.rules is not None):
        with suppress(TypeError, KeyError, AttributeError):  # an outline may have any shape
            rules = _describe_rules(old.config), _describe_rules(answer.config)
            _record_rule_changes(change, state.id, *rules)


def _describe_rules(outline: Mapping[str, Any]) -> dict[str, str]:
    return {
        str(rule["id"])[:64]: ", ".join(f"{k} {v}" for k, v in rule.items() if k != "id")[:400]
        for rule in outline["alarms"]
    }


def _record_rule_changes(
    change: Change, station: str, old: Mapping[str, str], new: Mapping[str, str]
) -> None:
    """Add each alarm rule that was added, changed or removed to the history."""
    for alarm in sorted(old.keys() | new.keys())[: events.MAX_ALARMS]:
        if (before := old.get(alarm)) != (after := new.get(alarm)):
            now = f"is now {after}" if after else "was removed"
            was = f"; it was {before}" if before else "; it is new"
            _record(change, station, f"The alarm {alarm} at {station} {now}{was}.")


def _record(change: Change, station: str, message: str) -> None:
    message = printable(message, " ")
    change.announce((station, CONFIGURATION, "watch"), "cleared", message, "changed", notify=False)
