"""What each kind of message, other than an alarm event, changes."""

from datetime import timedelta

from floodeye.centre.collector import limits
from floodeye.centre.collector.order import newer_level, newer_record
from floodeye.centre.records import Picture
from floodeye.centre.store import silence
from floodeye.centre.store.change import Change
from floodeye.centre.store.gaps import Ledger
from floodeye.centre.store.state import Latest
from floodeye.exchange.incoming import MalformedError
from floodeye.exchange.payloads import Level, Snapshot, Waves
from floodeye.exchange.status import Status
from floodeye.remote.messages import CommandResult, ConfigState

_REMOVED_AFTER = timedelta(hours=1)


def take_level(change: Change, level: Level) -> None:
    state = change[level.station]
    _note_seq(change, level)
    old = state.gauges.get(level.gauge)
    if old is None and len(state.gauges) >= limits.MOST_GAUGES:
        change.count(state.id, "over_limit")
        return
    if limits.ahead(level.time, change.now) and not level.simulated:
        change.count(state.id, "future")
        level = level.model_copy(update={"time_suspect": True})
    if len(level.source) > limits.MOST_SOURCE:
        level = level.model_copy(update={"source": level.source[: limits.MOST_SOURCE]})
    change.levels[state.id].append(level)
    if old is None or newer_level(level, old, state.series, change.now):
        change.set(state.id, gauges=state.gauges | {level.gauge: Latest(level, change.now)})


def take_waves(change: Change, waves: Waves) -> None:
    state = change[waves.station]
    old = state.waves.get(waves.rig)
    if old is None and len(state.waves) >= limits.MOST_CAMERAS:
        change.count(state.id, "over_limit")
    elif old is None or newer_record(waves, old, state.series):
        change.set(state.id, waves=state.waves | {waves.rig: waves})


def take_snapshot(change: Change, snapshot: Snapshot) -> None:
    state, camera = change[snapshot.station], snapshot.camera
    old = state.pictures.get(camera)
    if old is None and len(state.pictures) >= limits.MOST_CAMERAS:
        change.count(state.id, "over_limit")
    elif old is None or snapshot.time >= old.time or _of_now(snapshot, old):
        picture = Picture(camera, snapshot.time, change.now, snapshot.event_id)
        change.set(state.id, pictures=state.pictures | {camera: picture})
        change.jpegs[state.id, camera] = snapshot.jpeg()


def take_status(change: Change, status: Status, retained: bool) -> None:
    held = change[status.station].status
    if retained and status == held:
        return
    if held is None or status.time is not None:  # a last will has no details
        change.set(status.station, status=status)
    silence.told(change, status, retained)
    if not retained:
        _check_alarms(change, status)
        _check_gauges(change, status)


def take_answer(change: Change, answer: ConfigState | CommandResult) -> None:
    if not 1000 <= answer.time.year <= 9000:
        raise MalformedError("time: the year must be from 1000 to 9000")
    results = change[answer.station].results
    if isinstance(answer, ConfigState):
        change.set(answer.station, config=answer)
    elif answer not in results:
        change.set(answer.station, results=(answer, *results)[: limits.MOST_RESULTS])


def _of_now(snapshot: Snapshot, old: Picture) -> bool:
    """A picture dated in the future must not hold its place for ever."""
    return limits.ahead(old.time, old.received) and snapshot.time >= old.received - _REMOVED_AFTER


def _note_seq(change: Change, level: Level) -> None:
    ledgers = change[level.station].ledgers
    ledger = ledgers.get(level.series, Ledger(level.seq, level.seq))
    ledgers = ledgers | {level.series: ledger.receiving(level.seq, change.now)}
    change.set(level.station, ledgers=dict(list(ledgers.items())[-limits.MOST_SERIES :]))


def _check_alarms(change: Change, status: Status) -> None:
    """The status is a second witness, should an alarm's event have been lost or refused."""
    if status.raised is not None:
        alarms = change[status.station].alarms
        unexplained = [a for a in status.raised if a not in alarms or alarms[a].state != "raised"]
        change.set(status.station, unexplained=tuple(unexplained[: limits.MOST_ALARMS]))


def _check_gauges(change: Change, status: Status) -> None:
    """Forget removed gauges, and notice readings missing from the end of the series."""
    state = change[status.station]
    if not status.gauges:
        return
    recent = change.now - _REMOVED_AFTER
    kept = {n: g for n, g in state.gauges.items() if n in status.gauges or g.received > recent}
    change.set(state.id, gauges=kept)
    if state.series and (ledger := state.ledgers.get(state.series)):
        seq = max((gauge.last.seq for gauge in status.gauges.values() if gauge.last), default=0)
        expecting = {state.series: ledger.expecting(seq, change.now)}
        change.set(state.id, ledgers=state.ledgers | expecting)
