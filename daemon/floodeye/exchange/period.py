"""The time range of an export, as people type it."""

from datetime import UTC, datetime, timedelta, tzinfo

from floodeye.errors import UsageError
from floodeye.tables.stamps import has_clock, read_stamp

_REST_OF_DAY = timedelta(days=1, seconds=-1)
_YEARS = range(1000, 9999)
_EXAMPLE = "write it like 2025-07-04 or 2025-07-04T02:10Z"


def read_period(
    start: str | None, end: str | None, zone: tzinfo
) -> tuple[datetime | None, datetime | None]:
    """In UTC. A time with no offset is in `zone`, and a date alone stands for the whole day."""
    since = None if start is None else _moment("--from", start, zone, is_end=False)
    until = None if end is None else _moment("--to", end, zone, is_end=True)
    if since and until and until < since:
        raise UsageError("--to is before --from; swap them")
    return since, until


def _moment(option: str, text: str, zone: tzinfo, is_end: bool) -> datetime:
    times = {one for day_first in (True, False) if (one := read_stamp(text, day_first))}
    if len(times) > 1:
        raise UsageError(f"{option}: {text!r} may have the day or the month first; {_EXAMPLE}")
    if not times or (time := times.pop()).year not in _YEARS:
        raise UsageError(f"{option}: {text[:40]!r} is not a time; {_EXAMPLE}")
    if time.tzinfo is None:
        time += _REST_OF_DAY * (is_end and not has_clock(text))
        time = time.replace(tzinfo=zone, fold=is_end)  # an hour that repeats is taken twice
    return time.astimezone(UTC)
