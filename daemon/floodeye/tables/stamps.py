"""One date and time as people spell it."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>.+?)"
    r"(?:(?:t|_|,? (?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.:](\d\d?)[-/.:](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|(?<!-)\d\d)")
_DAY_NAME = re.compile(r"(?P<d>\d\d?)\.?[-/ ]?(?P<m>[a-z]{3})[a-z]*\.?[-/ ]?(?P<y>\d{4}|\d\d)")
_NAME_DAY = re.compile(r"(?P<m>[a-z]{3})[a-z]*\.? (?P<d>\d\d?),? (?P<y>\d{4})")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001


def read_stamp(text: str, day_first: bool) -> datetime | None:
    """Naive unless the text has an offset. `day_first` settles only dates such as 01/02/2024."""
    text = " ".join(text[:80].casefold().split())
    try:
        return _counted(text) or _spelled(text, day_first)
    except (ValueError, OverflowError):
        return None


def has_clock(text: str) -> bool:
    return ":" in text or re.fullmatch(r"\d{5}[.,]\d+|\d{8}[Tt_ ]?\d{2}.*", text) is not None


def _counted(text: str) -> datetime | None:
    if re.fullmatch(r"1\d{9}(\.\d+)?", text):
        return datetime.fromtimestamp(float(text), UTC)
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):  # a spreadsheet's days, 1982 to 2091
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
    if found := re.fullmatch(r"((?:19|20)\d{6})[t_ ]?(\d{4}(?:\d\d)?(?:z|[+-]\d{4})?)", text):
        return datetime.fromisoformat(f"{found[1]}T{found[2].upper()}")
    return None


def _spelled(text: str, day_first: bool) -> datetime | None:
    found = _STAMP.fullmatch(text)
    if not found or not (date := _date(found["date"], day_first)):
        return None
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    # Loggers write the midnight that ends a day as 24:00.
    too_late = hour > 12 if found["half"] else (hour, minute, second) > (24, 0, 0)
    if too_late or minute > 59 or second >= 61:
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    midnight = datetime(*date, tzinfo=_zone(found))
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def _date(text: str, day_first: bool) -> tuple[int, int, int] | None:
    if found := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return int(found[1]), int(found[2]), int(found[3])
    if found := _YEAR_LAST.fullmatch(text):
        first, second = int(found[1]), int(found[3])
        day, month = (first, second) if day_first or found[2] == "." else (second, first)
        return _year(found[4]), month, day
    if found := _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text):
        return _year(found["y"]), _MONTHS.index(found["m"]) + 1, int(found["d"])
    return None


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 69 else 1900)


def _zone(found: re.Match[str]) -> tzinfo | None:
    if not found["sign"]:
        return UTC if found["zone"] else None
    offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
    return timezone(-offset if found["sign"] == "-" else offset)
