"""Alarm events, and alarms that a station withdraws."""

from floodeye.centre.collector.limits import MOST_ALARMS, ahead
from floodeye.centre.collector.order import newer_event
from floodeye.centre.records import Entry
from floodeye.centre.store.change import Change
from floodeye.exchange.payloads import Alarm


def take_event(change: Change, event: Alarm, retained: bool, within_rate: bool) -> None:
    """Neither a wrong clock nor a flood of events keeps an alarm off the overview."""
    state = change[event.station]
    old = state.alarms.get(event.alarm)
    if retained and old and old.id == event.id:
        return
    if ahead(event.time, change.now) and not event.simulated:
        change.count(state.id, "future")
        event = event.model_copy(update={"time_suspect": True})
    vouched = event.state == "raised" and event.alarm in state.unexplained
    present = old is None or vouched or newer_event(event, old)
    if present and not event.exercise:
        _hold(change, event)
    change.set(state.id)
    was_raised = old is not None and old.state == "raised"
    if within_rate:
        # A new centre finds every alarm that was ever cleared among the retained messages.
        news = not retained or event.state == "raised" or was_raised
        change.entries.append((_entry(change, event, superseded=not present), news))
    else:
        change.count(state.id, "over_rate")


def withdraw(change: Change, station: str, alarm: str, within_rate: bool) -> None:
    state = change[station]
    old = state.alarms.get(alarm)
    if old and old.state == "raised" and within_rate:
        message = f"The alarm {alarm} was removed from {station} while it was raised."
        change.announce((station, alarm, old.severity), "cleared", message, "withdrawn")
    alarms = {name: event for name, event in state.alarms.items() if name != alarm}
    change.set(station, alarms=alarms, unexplained=_without(state.unexplained, alarm))


def _hold(change: Change, event: Alarm) -> None:
    state = change[event.station]
    alarms = state.alarms | {event.alarm: event}
    if len(alarms) > MOST_ALARMS:
        change.count(state.id, "over_limit")
        order = ("watch", "warning", "emergency")
        least = min(alarms.values(), key=lambda e: (e.state == "raised", order.index(e.severity)))
        del alarms[least.alarm]
    change.set(state.id, alarms=alarms, unexplained=_without(state.unexplained, event.alarm))


def _without(names: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple(other for other in names if other != name)


def _entry(change: Change, event: Alarm, superseded: bool) -> Entry:
    shared = ("id", "station", "alarm", "state", "update", "severity", "time", "message")
    fields = {name: getattr(event, name) for name in shared}
    return Entry(**fields, received=change.now, event=event, superseded=superseded)
