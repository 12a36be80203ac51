"""Whether a message is newer than the one the centre holds. Backlogs come after the present."""

from datetime import datetime, timedelta

from floodeye.centre.store.state import Latest
from floodeye.exchange.payloads import Alarm, Level, Waves

_JUST_NOW = timedelta(seconds=60)


def newer_record(new: Level | Waves, old: Level | Waves, series: str | None) -> bool:
    """`series` is the station's present one."""
    if new.series == old.series:
        return new.seq > old.seq
    if new.series == series:
        return True
    if new.time_suspect or old.time_suspect:
        return old.series != series
    return new.time > old.time


def newer_level(new: Level, old: Latest, series: str | None, now: datetime) -> bool:
    """A station restored from a backup counts from lower down, but its readings are of now."""
    restored = not new.time_suspect and old.received + _JUST_NOW < new.time < now + _JUST_NOW
    return restored or newer_record(new, old.level, series)


def newer_event(new: Alarm, old: Alarm) -> bool:
    """Where nothing tells, the last heard wins: a station ends a backlog with the present state."""
    if new.episode and new.episode == old.episode and _stage(new) != _stage(old):
        return _stage(new) > _stage(old)
    timed = not (new.time_suspect or old.time_suspect) and new.time != old.time
    later = timed and new.time > old.time
    if new.series == old.series and new.seq and old.seq and new.seq != old.seq:
        # Where the number and the time disagree, err towards the alarm.
        return new.seq > old.seq or (later and new.state == "raised")
    return later or not timed


def _stage(event: Alarm) -> int:
    """An episode never goes back from cleared."""
    return int(event.state == "cleared")
