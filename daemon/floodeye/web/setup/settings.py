"""Read typed values and logins, and apply the plain forms: alarms and schedule.

Each `set_` function edits the draft and then validates its own section. Passwords go to private
files, and only to the host that they were typed for.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import unquote, urlsplit

from floodeye.config.alarms import ALARM_MODELS
from floodeye.config.base import ID_PATTERN
from floodeye.errors import UsageError
from floodeye.formats.tables import parse_number
from floodeye.units import METRES, parse_length, parse_rate
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.toml_edit import assign, ensure_entry, ensure_table

Form = Mapping[str, str]

PASSWORD_SUFFIX, ADDRESS_SUFFIX = ".password", ".address"
SECRET_SUFFIXES = PASSWORD_SUFFIX, ADDRESS_SUFFIX
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_INLINE_PASSWORD = re.compile(r"(pass(word|wd)?|pwd|pas|token|secret)=", re.IGNORECASE)
_ALARM_KEYS = {
    "above": ("level_m",),
    "below": ("level_m",),
    "rise": ("rate_m_per_h", "window_s"),
    "fall": ("rate_m_per_h", "window_s"),
    "forecast": ("level_m", "horizon_s"),
}
FILE_ONLY_KINDS = tuple(kind for kind in ALARM_MODELS if kind not in _ALARM_KEYS)  # with no form
_ALARM_LABELS = {
    "level_m": "The level",
    "rate_m_per_h": "The rate",
    "window_s": "The time that the rate is taken over",
    "horizon_s": "The time ahead",
}


def read_number(text: str, label: str) -> float:
    """Read a typed number. A lone comma is a decimal comma: 1,250 is a level to the millimetre."""
    if (value := _parse_bare_number(text)) is None:
        problem = f"'{text.strip()[:20]}' is not a number" if text.strip() else "is empty"
        raise UsageError(
            f"{label} {problem}; type it like 1.25 or 1,25, converted to the field's unit"
        )
    return value


def read_length(
    text: str, label: str, unit: str = "m", parse: Callable[[str], float] = parse_length
) -> float:
    """Read a length as metres. A bare number is in `unit`. With `parse_rate`, read a rate."""
    try:
        if (value := _parse_bare_number(text)) is None:
            return parse(text)
        return value if unit == "m" else parse_length(f"{text} {unit}")
    except ValueError as error:
        problem = f"'{text.strip()[:20]}' cannot be read" if text.strip() else "is empty"
        raise UsageError(f"{label} {problem}; {error}") from None


def length_text(length_m: object, unit: str, per: str = "") -> str:
    """Return the text that `read_length` reads as exactly this length: bare if it can be."""
    if unit == "m" or not isinstance(length_m, int | float):
        return str(length_m)
    converted = round(length_m / METRES[unit], 2)
    return (
        str(converted) if round(converted * METRES[unit], 9) == length_m else f"{length_m} m{per}"
    )


def is_bare_number(text: str) -> bool:
    """Tell whether a typed length has no unit."""
    return _parse_bare_number(text) is not None


def _parse_bare_number(text: str) -> float | None:
    return parse_number(text.strip(), "," if text.rfind(",") > text.rfind(".") else ".")


def read_optional_length(text: str, label: str, unit: str = "m") -> float | None:
    """Read a typed length in metres, or return None for an empty field."""
    return read_length(text, label, unit) if text.strip() else None


def read_optional_number(text: str, label: str) -> float | None:
    """Read a typed number, or return None for an empty field."""
    return read_number(text, label) if text.strip() else None


def read_seconds(text: str, label: str) -> float:
    """Read a typed duration. Nobody times a river to the millisecond, so 1,800 is refused."""
    if _THOUSANDS.fullmatch(text.strip()):
        raise UsageError(f"{label} '{text.strip()}' can be read two ways; leave out the separator")
    value = read_number(text, label)
    return int(value) if value.is_integer() else value


def read_new_id(draft: StationDraft, section: str, text: str) -> str:
    """Read the id typed for a new entry of `[[section]]`, and refuse one that is taken."""
    noun = section.removesuffix("s")
    id_ = read_id(text, f"The {noun}'s name")
    if id_ in draft.ids(section):
        raise UsageError(f"The name {id_} is taken; give this {noun} another")
    return id_


def read_id(text: str, label: str) -> str:
    """Read a typed id."""
    if not re.fullmatch(ID_PATTERN, text.strip()):
        raise UsageError(f"{label} takes up to 64 plain letters, digits, - and _, like mill-bridge")
    return text.strip()


def make_id(name: object, otherwise: str) -> str:
    """Return an id like `muhle-brucke` for a name, or `otherwise` if it has no Latin letter."""
    plain = unicodedata.normalize("NFKD", str(name).casefold()).encode("ascii", "ignore").decode()
    return "-".join(re.findall("[a-z0-9]+", plain[:48])) or otherwise


def set_camera_zone(draft: StationDraft, zone: str) -> None:
    """Set the time zone of the cameras' clocks."""
    with draft.editing() as document:
        table, zone = ensure_table(document, "station"), zone.strip() or "UTC"
        assign(table, timezone=zone if zone != "UTC" or "timezone" in table else None)
    draft.config(cameras=[])


def set_alarm(draft: StationDraft, id_: str, form: Form) -> None:
    """Add or change an alarm. Keys that the form lacks stay, unless its kind excludes them."""
    kind, gauge = form.get("kind", ""), form.get("gauge", "")
    if kind not in _ALARM_KEYS or gauge not in level_ids(draft):
        raise UsageError("Choose the alarm's gauge and kind")
    if form.get("unit", draft.unit) != draft.unit:
        raise UsageError("The unit has changed since this page was opened; load it again")
    values = {}
    for key in _ALARM_KEYS[kind]:
        text, label = form.get(key, ""), _ALARM_LABELS[key]
        if key.endswith("_s"):
            values[key] = read_seconds(text, label)
        else:
            parse = parse_length if key == "level_m" else parse_rate
            values[key] = read_length(text, label, draft.unit, parse)
    with draft.editing() as document:
        table = ensure_entry(document, "alarms", id_)
        if table.get("kind") != kind:
            assign(table, **{key: None for key in _ALARM_LABELS if key not in values})
        if "level_m" not in values:
            assign(table, hysteresis_m=None)
        assign(table, gauge=gauge, kind=kind, **values, severity=form.get("severity", ""))
    draft.config(alarms=[draft.entry("alarms", id_)])


def level_ids(draft: StationDraft) -> list[str]:
    """Return the ids of all that an alarm can watch: gauges, combined gauges and rigs."""
    sections = (draft.data.get(name, []) for name in ("gauges", "combined", "rigs"))
    return [one["id"] for section in sections for one in section if "id" in one]


def set_schedule(draft: StationDraft, form: Form) -> None:
    """Set the usual and the fast interval. An empty field removes its key."""
    labels = {"every_s": "The usual interval", "fast_every_s": "The interval in a flood"}
    values = {
        key: read_seconds(form[key], label) if form.get(key, "").strip() else None
        for key, label in labels.items()
    }
    with draft.editing() as document:
        assign(ensure_table(document, "schedule"), **values)
    draft.config(schedule=draft.data["schedule"])


def split_login(address: str, form: Form) -> tuple[str, str, str]:
    """Return the address without a login, then user and password, wherever they were typed."""
    scheme, separator, rest = address.partition("://")
    login, _, place = rest.rpartition("@")
    if not separator:
        raise UsageError("An address starts with its kind, like rtsp://, http:// or mqtts://")
    if _INLINE_PASSWORD.search(place):
        raise UsageError(
            "This address holds a password, which would end up in the station file. Use the "
            "password field; if the device takes it no other way, write the address in by hand."
        )
    user, _, password = map(unquote, login.partition(":"))
    return (
        f"{scheme.lower()}://{place}",
        user or form.get("username", "").strip(),
        password or form.get("password", ""),
    )


def same_server(old: object, new: str) -> bool:
    """Tell whether two addresses have the same scheme, host and port."""
    try:
        return urlsplit(str(old))[:2] == urlsplit(new)[:2]
    except ValueError:
        return False


def set_login(
    draft: StationDraft, table: Any, stem: str, user: str, password: str, moved: bool
) -> None:
    """Set a table's user name, and stage its password in a file named after `stem`.

    An empty password keeps the stored one, unless the address has `moved` to another server.
    """
    if password and not user:
        raise UsageError("A password needs a user name")
    is_stored = "password_file" in table or "password_credential" in table
    if user and moved and not password and is_stored:
        raise UsageError("The stored password is for another server; type the password again")
    assign(table, username=user or None)
    if password or not user:
        file = stage_password(draft, stem, password) if user else None
        assign(table, password_file=file, password_credential=None)


def stage_password(draft: StationDraft, stem: str, password: str) -> str:
    """Stage a password in a file named after `stem`, and return that name."""
    if password != password.strip() or not password.isprintable():
        raise UsageError("A password cannot start or end with a space, or hold a line break")
    return draft.stage(stem, PASSWORD_SUFFIX, f"{password}\n".encode())
