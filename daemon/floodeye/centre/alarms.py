"""What the centre decides by its own clock, and what an operator can do about it.

A silent station is an alarm. Its raised alarms are repeated, since it cannot repeat them. Where a
station's statuses and events disagree for long enough, the centre's record is corrected.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from floodeye.centre import events
from floodeye.centre.change import Change
from floodeye.centre.records import DUPLICATE_ID, Silence
from floodeye.centre.state import DEFAULT_HEARTBEAT_S, BoardIdentity, Life, StationState
from floodeye.config.alarms import SEVERITIES, Severity, highest_severity
from floodeye.errors import UsageError
from floodeye.notify.notice import SILENCE
from floodeye.payloads import AlarmPayload, StatusPayload
from floodeye.readings import utc_text

_DISPUTE_TIME = timedelta(seconds=20)  # the event that explains a status may be on its way
_DEFAULT_REPEAT_S = 1800.0  # for release 0.1, whose events do not give theirs
_MAX_INTERVAL_S = 7 * 86_400.0  # no heartbeat or sleep puts a silence off for longer
_SILENCE_CAUSES = {
    "lost": "its link to the broker broke",
    "stopped": "it was stopped",
    "no_heartbeat": "its heartbeat is missing",
    "overdue": "it did not wake when it said it would",
}


@dataclass(frozen=True)
class CentreTimeouts:
    """How long the centre waits, in seconds."""

    lost_s: float = 5.0  # after a last will: a station that only reconnects is back by then
    stopped_s: float = 30.0  # enough for a restart
    heartbeat_s: float = 15.0  # beyond two heartbeats
    waking_s: float = 300.0  # for a sleeping station to boot, measure and connect
    rejoining_s: float = 60.0  # for stations to find a broker that was away
    gap_s: float = 30.0  # before asking for missing readings; tripled at each try
    event_gap_s: float = 5.0  # the same for missing alarm events

    def deadline(self, life: Life, listening_since: datetime | None = None) -> datetime:
        """Return when a station becomes silent.

        The wait for a message that was due before the centre was listening starts afresh.
        """
        wait_s = {
            "lost": self.lost_s,
            "stopped": self.stopped_s,
            "no_heartbeat": 2 * life.interval_s + self.heartbeat_s,
            "overdue": life.interval_s + self.waking_s,
        }[life.fear]
        if listening_since and life.since + timedelta(seconds=life.interval_s) <= listening_since:
            return listening_since + timedelta(seconds=max(wait_s, self.rejoining_s))
        return life.since + timedelta(seconds=wait_s)


def mark_alive(change: Change, station: str) -> None:
    """Note that a station has just published, which ends its silence or retirement."""
    state = change[station]
    status = state.status
    heartbeat_s = min(status.heartbeat_s, _MAX_INTERVAL_S) if status else DEFAULT_HEARTBEAT_S
    change.set(station, life=Life(change.now, heartbeat_s, heard=change.now), retired_by=None)
    if state.silence:
        change.announce(_about_silence(state), "cleared", f"{station} is in contact again.")
        change.set(station, silence=None)


def expect_next_message(change: Change, status: StatusPayload, retained: bool) -> None:
    """Set from a status when the station's next message is due.

    A retained status may be of any age, so it says what to expect but is no sign of life.
    """
    station, now = status.station, change.now
    sleep_s = _measure_sleep_s(status)
    if not retained and (status.state == "online" or sleep_s is not None):
        mark_alive(change, station)
    life = change[station].life
    if sleep_s is not None and status.next_time:
        since = min(now, status.next_time - timedelta(seconds=sleep_s)) if retained else now
        life = Life(since, sleep_s, "overdue", life.heard)
    elif status.state == "offline":
        life = Life(now, 0, "lost" if status.reason == "lost" else "stopped", life.heard)
    elif life.fear == "no_heartbeat":
        life = replace(life, interval_s=min(status.heartbeat_s, _MAX_INTERVAL_S))
    change.set(station, life=life)


def _measure_sleep_s(status: StatusPayload) -> float | None:
    """Subtract two of the station's own times, which holds even if its clock is wrong."""
    if status.state == "offline" and status.next_time and status.time:
        return min(max((status.next_time - status.time).total_seconds(), 0), _MAX_INTERVAL_S)
    return None


def raise_silences(change: Change, timeouts: CentreTimeouts, listening_since: datetime) -> None:
    """Raise the silence of every watched station that is past its deadline."""
    for state in change.before.values():
        is_watched = state.silence is None and state.retired_by is None
        if is_watched and change.now >= timeouts.deadline(state.life, listening_since):
            raised = [event.severity for event in state.alarms.values() if event.state == "raised"]
            severity = highest_severity("warning", *raised)  # the flood may be what has silenced it
            about = state.id, SILENCE, severity
            entry_id = change.announce(about, "raised", _describe_silence(state))
            silence = Silence(entry_id, state.life.fear, change.now, None, severity)
            change.set(state.id, silence=silence)


def _describe_silence(state: StationState) -> str:
    cause = _SILENCE_CAUSES[state.life.fear]
    heard = f" It was last heard at {utc_text(state.life.heard)}." if state.life.heard else ""
    raised = ", ".join(name for name, event in state.alarms.items() if event.state == "raised")
    alarms = f" Still raised: {raised[:500]}." if raised else ""
    return f"{state.id} is silent: {cause}. Its level is unknown.{heard}{alarms}"


def _about_silence(state: StationState) -> tuple[str, str, Severity]:
    return state.id, SILENCE, state.silence.severity if state.silence else "warning"


def review_station(change: Change, station: str, listening_since: datetime) -> None:
    """Resolve a station's doubts that have lasted long enough, and repeat its alarms if silent."""
    state, now = change[station], change.now
    board = state.sender
    if (
        board.has_twin
        and board.returned
        and now - max(board.returned, listening_since) >= events.TWIN_TIMEOUT
    ):
        change.set(station, sender=BoardIdentity(board.names))
        message = f"Only one station uses the id {station} again."
        change.announce((station, DUPLICATE_ID, "warning"), "cleared", message)
    if state.silence:
        repeat_alarms(change, station)
    is_disputed = state.disputed is not None and now - state.disputed >= _DISPUTE_TIME
    if is_disputed:
        for alarm in state.unexplained:
            _raise_unexplained(change, station, alarm)
    settles = max(board.settles or now, listening_since + events.SETTLING_TIME)
    if not board.has_twin and now >= settles:
        for alarm in state.held:
            _reconcile(change, station, alarm, is_disputed)


def _raise_unexplained(change: Change, station: str, alarm: str) -> None:
    """Raise an alarm that the status lists, but for which no event has come."""
    status = change[station].status
    rule = status.rules.get(alarm, "") if status and status.rules else ""
    # A rule's description begins with its severity. A station's own faults have no rule.
    default: Severity = "watch" if alarm.startswith("_") else "warning"
    severity = next((one for one in SEVERITIES if rule.startswith(one)), default)
    message = f"{station} reports that its alarm {alarm} is raised, but the details have not come."
    event = AlarmPayload(
        id=change.announce((station, alarm, severity), "raised", message),
        station=station,
        alarm=alarm,
        kind=events.UNEXPLAINED_KIND,
        state="raised",
        severity=severity,
        time=change.now,
        time_suspect=True,  # so that any event of the station's takes its place
        message=message,
        gauge=None,
        level_m=None,
        confirmed=True,
        episode=None,
    )
    events.make_present(change, event, severity)


def _reconcile(change: Change, station: str, alarm: str, is_disputed: bool) -> None:
    """Bring a raised alarm in line with the one board that now speaks for the station."""
    state = change[station]
    held, event, status = state.held[alarm], state.alarms[alarm], state.status
    if (rival := held.rival) and rival.series == state.series:
        events.make_present(change, rival, held.reach)
        if rival.state == "cleared":
            about = station, alarm, rival.severity
            change.announce(about, "cleared", rival.message, "restated", rival, held.reach)
        return
    if not (is_disputed and status and status.raised is not None and state.status_received):
        return
    if (
        state.status_received > held.received
        and alarm not in status.raised
        and _is_shown_safe(status, event)
    ):
        if status.rules is not None and alarm not in status.rules and not alarm.startswith("_"):
            entry_id = events.announce_withdrawal(change, station, event)
        else:
            message = f"{station} no longer has {alarm} raised, and has read the water since."
            about = station, alarm, event.severity
            entry_id = change.announce(about, "cleared", message, reach=held.reach)
        # It is kept as cleared, since the broker still retains the event that raised it.
        cleared = {"id": entry_id, "state": "cleared", "update": None, "message": "It is over."}
        events.make_present(change, event.model_copy(update=cleared), held.reach)


def _is_shown_safe(status: StatusPayload, raised: AlarmPayload) -> bool:
    """Tell whether a status that omits an alarm proves it over.

    A station on a new card lists no alarm before it has measured, so omission alone is no proof.
    """
    if raised.alarm.startswith("_") or (
        raised.kind == events.UNEXPLAINED_KIND and status.unjudged is None
    ):
        return True
    if status.unjudged is None or raised.alarm in status.unjudged:
        return False
    # An alarm that the station no longer has may go on under another name.
    return raised.alarm in (status.rules or {}) or not status.unjudged


def repeat_alarms(change: Change, station: str) -> None:
    """Repeat the unacknowledged alarms of a station that cannot be heard, as each falls due."""
    state = change[station]
    if state.retired_by is not None:
        return
    answered = {a for one in state.incidents.values() if one.acknowledged_by for a in one.alarms}
    for alarm, event in state.alarms.items():
        repeat_s = _DEFAULT_REPEAT_S if event.repeat_s is None else event.repeat_s
        if event.state != "raised" or event.acknowledged_by or alarm in answered or not repeat_s:
            continue
        held = events.get_raised(change, state, alarm)
        if abs((change.now - held.told).total_seconds()) >= max(repeat_s, 1):
            message = (
                f"Nothing is heard from {station}, and nobody has acknowledged this alarm of "
                f"{utc_text(event.time)}. {event.message}"
            )
            change.announce((station, alarm, event.severity), "raised", message, "repeat", event)
            held = replace(held, told=change.now)
        if held is not state.held.get(alarm):
            change.set(station, held=change[station].held | {alarm: held})


def acknowledge_alarm(change: Change, station: str, alarm: str, by: str, event_id: str) -> None:
    """Acknowledge a silent station's alarm. Raises UsageError unless `event_id` is its newest."""
    state = change[station]
    event = state.alarms.get(alarm)
    if event is None or event.state != "raised" or event.id != event_id:
        raise UsageError(f"the alarm {alarm[:128]} has news since that event; reload the page")
    if event.acknowledged_by is None:
        event = event.model_copy(update={"acknowledged_by": by})
        change.set(station, alarms=state.alarms | {alarm: event})
        message = f"{by} acknowledged {alarm} at {station}, which is silent."
        change.announce((station, alarm, event.severity), "raised", message, "acknowledged", event)


def acknowledge_silence(change: Change, station: str, by: str, silence_id: str | None) -> None:
    """Acknowledge a silence. Raises UsageError if it is over, or `silence_id` names another."""
    silence = change[station].silence
    if silence is None or silence_id not in (None, silence.id):
        raise UsageError(f"that silence of {station} is over; reload the page")
    if silence.acknowledged_by is None:
        message = f"{by} acknowledged that {station} is silent."
        change.announce(_about_silence(change[station]), "raised", message, "acknowledged", by=by)
        change.set(station, silence=replace(silence, acknowledged_by=by))


def retire(change: Change, station: str, by: str) -> None:
    """End a station's silence, and stop watching it until it is heard again."""
    if change[station].retired_by is None:
        message = f"{by} retired {station}. It is not watched until it is heard again."
        change.announce(_about_silence(change[station]), "cleared", message, "retired")
        change.set(station, silence=None, retired_by=by)
