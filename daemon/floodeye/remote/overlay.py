"""Overlays: check what one may set, unpack its files, and merge it into a station file's data.

The policy lists what is allowed, so a new configuration key is refused until it is added here.
Only an alarm's lengths, rates and times are allowed unlisted, by the unit in their names.
Attached files are named by their hash, so that none can name a path. All of this is pure.
"""

import base64
import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import parse_qsl, urlsplit

from pydantic import StringConstraints

from floodeye.config.alarms import ALARM_MODELS
from floodeye.config.base import ID_PATTERN
from floodeye.config.cameras import validate_address
from floodeye.config.gauges import SURVEY_FILE_KEYS
from floodeye.config.model import Config
from floodeye.errors import RefusedError
from floodeye.text import nearest

Table = dict[str, Any]
FileName = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}\.(jpg|png|json)$")]

REMOVE = "remove"  # `remove = true` in an entry takes the entry away
UNSET = "unset"  # `unset = ["key"]` in a table takes those keys away
ATTACHMENT = "attachment"  # a camera's file is given as {"attachment": NAME}
ENTRY_LISTS = ("cameras", "gauges", "rigs", "combined", "alarms")
MAX_ENTRIES = 200
MAX_ATTACHED_BYTES = 1_300_000  # all files together; Base64 makes them a third larger

_ALARM_QUANTITIES = {
    key
    for model in ALARM_MODELS.values()
    for key in model.model_fields
    if key.endswith(("_m", "_m_per_h", "_s"))
}
_KEYS = {
    "schedule": "every_s fast_every_s fast_rate_m_per_h status_every_s",
    "mqtt": "url username backlog_per_s",
    # Not `certificate_sha256` or `legacy_tls`: they decide who is sent the stored password.
    "cameras": "id source reference calibration time_format username resolution burst_frames "
    "burst_fps warmup_s timeout_s exclusions learn",
    "gauges": "id camera region surface reference_level_m method flow",
    "flow": "enabled alpha section",
    "section": "points",
    "surface": "kind marks points bank_bearing_deg max_gap_m",
    # Not `cameras` or `calibrations`: together they are the datum.
    "rigs": "id usual_level_m level_s record_s fps tolerance_s offset_s reach_m cell_m exclusions",
    "combined": "id gauges tolerance_m max_age_s",
    "alarms": "id gauge kind severity " + " ".join(_ALARM_QUANTITIES),
    "station_alarms": "blind_s silent_s camera_s disk_s clock_s severity repeat_s off",
}
ALLOWED = {section: frozenset(keys.split()) for section, keys in _KEYS.items()}
_INNER_TABLES = "surface", "flow", "section"
_SECTIONS = frozenset(ALLOWED).difference(_INNER_TABLES)
_FILE_SUFFIXES = {"reference": ("jpg", "png"), "calibration": ("json",)}
_KEPT_WHEN_KIND_CHANGES = ("id", "gauge", "severity")
_MAX_PROBLEMS = 20
# Keys that are local on purpose, for which no other spelling is suggested.
_LOCAL_KEY = re.compile(
    r"(.*_)?(file|credential|dir|keys?|password|sha256|tls)|station|remote|storage"
    r"|notices|webhooks|emails|heartbeat"
)
_SECRET_PARAMETER = re.compile(r"(pass(word|wd)?|pwd?|pas|token|secret|auth|key)=", re.IGNORECASE)
_WHY_NO_LOGIN = "config/set can be read at the broker, so a login belongs in the station's own file"
_TLS_SCHEMES = ("mqtts", "wss", "rtsps", "https")


def check_overlay(overlay: Table) -> None:
    """Raise RefusedError if an overlay sets what it may not. No value is quoted."""
    if found := find_overlay_problems(overlay):
        raise RefusedError("; ".join(found))


def find_overlay_problems(overlay: Table) -> list[str]:
    """List each key of an overlay that may not be set so, with the reason."""
    found: list[str] = []
    for name, value in overlay.items():
        if name not in _SECTIONS:
            found.append(_describe_forbidden("", name, _SECTIONS))
        elif name in ENTRY_LISTS:
            found += _check_entries(name, value)
        else:
            found += _check_table(name, name, value)
    return found[:_MAX_PROBLEMS]


def _check_entries(section: str, entries: object) -> Iterator[str]:
    if not isinstance(entries, list) or len(entries) > MAX_ENTRIES:
        yield f"{section}: must be up to {MAX_ENTRIES} entries, each headed [[{section}]]"
        return
    seen = set()
    for number, entry in enumerate(entries, 1):
        id_ = entry.get("id") if isinstance(entry, dict) else None
        if not isinstance(id_, str) or not re.fullmatch(ID_PATTERN, id_):
            yield f"{section}: entry {number} needs an id, of letters, digits and _ . -"
            continue
        if id_ in seen:
            yield f"{section}[{id_}]: given twice, so keep one"
        seen.add(id_)
        yield from _check_entry(section, f"{section}[{id_}]", entry)


def _check_entry(section: str, place: str, entry: Table) -> Iterator[str]:
    if REMOVE not in entry:
        yield from _check_table(section, place, entry)
    elif entry[REMOVE] is not True or len(entry) > 2:
        yield f"{place}.{REMOVE}: write {REMOVE} = true, with the id and no other key"


def _check_table(section: str, place: str, table: object) -> Iterator[str]:
    if not isinstance(table, dict):
        yield f"{place}: must be a table of keys"
        return
    for key, value in table.items():
        if key == UNSET:
            yield from _check_unset(section, place, value)
        elif key not in ALLOWED[section]:
            yield _describe_forbidden(f"{place}.", key, ALLOWED[section])
        elif key in _INNER_TABLES:
            yield from _check_table(key, f"{place}.{key}", value)
        elif problem := _value_problem(key, value):
            yield f"{place}.{key}: {problem}"


def _check_unset(section: str, place: str, keys: object) -> Iterator[str]:
    if not isinstance(keys, list) or not all(isinstance(key, str) for key in keys):
        yield f"{place}.{UNSET}: must be a list of keys, each in quotes"
        return
    # Points that are sent remotely can take the place of a survey file.
    allowed = ALLOWED[section] - {"id"} | (
        {"file", *SURVEY_FILE_KEYS} if section in ("surface", "section") else set()
    )
    yield from (
        _describe_forbidden(f"{place}.", key, allowed) for key in keys if key not in allowed
    )


def _value_problem(key: str, value: object) -> str | None:
    if key in _FILE_SUFFIXES:
        return None if _is_attachment(key, value) else "must be an attached file, never a path"
    if key == "source":
        return _source_problem(value)
    if key == "url" and isinstance(value, str) and ("@" in value or "?" in value):
        return f"holds a login or a query: {_WHY_NO_LOGIN}"
    depth = 3 if key == "exclusions" else 2
    return None if _is_plain(value, depth) else "must be text, a finite number or a list of them"


def _source_problem(source: object) -> str | None:
    try:
        address = validate_address(source if isinstance(source, str) else "")
    except ValueError:
        return (
            "only an rtsp(s):// or http(s):// address can be set remotely, never a folder, "
            "a video, a device, a command or a simulation"
        )
    query = "&".join(f"{name}=" for name, _ in parse_qsl(urlsplit(address).query))
    if "@" in address or _SECRET_PARAMETER.search(f"{address} {query}"):
        return f"holds a login: {_WHY_NO_LOGIN}"
    return None


def _is_attachment(key: str, value: object) -> bool:
    if not isinstance(value, dict) or list(value) != [ATTACHMENT]:
        return False
    pattern = rf"[0-9a-f]{{64}}\.({'|'.join(_FILE_SUFFIXES[key])})"
    return isinstance(value[ATTACHMENT], str) and bool(re.fullmatch(pattern, value[ATTACHMENT]))


def _is_plain(value: Any, depth: int) -> bool:
    """Tell whether a value is text or a finite number, in lists at most `depth` deep."""
    if isinstance(value, list):
        return depth > 0 and all(_is_plain(part, depth - 1) for part in value)
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int)


def _describe_forbidden(prefix: str, key: str, allowed: frozenset[str]) -> str:
    name = key if re.fullmatch(r"[\w.-]{1,64}", key, re.ASCII) else "(a key with odd characters)"
    close = None if _LOCAL_KEY.fullmatch(key) else nearest(key, sorted(allowed))
    hint = f' (did you mean "{close}"?)' if close else ""
    return f"{prefix}{name}: cannot be set remotely{hint}"


def attachment_name(content: bytes, suffix: str) -> str:
    """Return the name under which a file is attached and stored."""
    return f"{hashlib.sha256(content).hexdigest()}.{suffix}"


def find_file_keys(overlay: Table) -> Iterator[tuple[Table, str]]:
    """Yield each camera table of an overlay that gives a file, with the key that gives it."""
    cameras = overlay.get("cameras")
    for camera in cameras if isinstance(cameras, list) else ():
        if isinstance(camera, dict):
            yield from ((camera, key) for key in _FILE_SUFFIXES if key in camera)


def unpack_attachments(overlay: Table, attachments: Mapping[str, str]) -> dict[str, bytes]:
    """Decode the files that a checked overlay uses, by name. Raises RefusedError."""
    names = {camera[key][ATTACHMENT] for camera, key in find_file_keys(overlay)}
    files = {name: _decode_attachment(name, attachments) for name in sorted(names)}
    if sum(map(len, files.values())) > MAX_ATTACHED_BYTES:
        raise RefusedError(
            f"oversized: the attachments are over {MAX_ATTACHED_BYTES:,} bytes together"
        )
    return files


def _decode_attachment(name: str, attachments: Mapping[str, str]) -> bytes:
    try:
        content = base64.b64decode(attachments[name], validate=True)
    except (KeyError, ValueError):
        raise RefusedError(f"the attachment {name} is missing or not Base64") from None
    if attachment_name(content, name.rpartition(".")[2]) != name:
        raise RefusedError(f"the attachment {name} does not match its hash")
    return content


def localise(overlay: Table, folder: Path) -> Table:
    """Return a checked overlay with paths in `folder` in place of its attachments."""
    local = deepcopy(overlay)
    for camera, key in find_file_keys(local):
        camera[key] = str(folder.absolute() / camera[key][ATTACHMENT])
    return local


def merge(base: Table, overlay: Table) -> Table:
    """Return a station file's data with a checked overlay laid over it.

    Tables merge by key and lists of entries by `id`; any other value is replaced whole.
    """
    merged = _merge_table(base, {k: v for k, v in overlay.items() if k not in ENTRY_LISTS})
    for name in ENTRY_LISTS:
        # A local list that is no list is left for validation to report.
        if name in overlay and isinstance(entries := base.get(name, []), list):
            merged[name] = _merge_entries(entries, overlay[name])
    return deepcopy(merged)


def _merge_table(base: object, changes: Table) -> Table:
    table = dict(base) if isinstance(base, dict) else {}
    if "kind" in changes and changes["kind"] != table.get("kind"):
        table = {key: table[key] for key in _KEPT_WHEN_KIND_CHANGES if key in table}
    for key in changes.get(UNSET, ()):
        table.pop(key, None)
    for key, value in changes.items():
        if key not in (UNSET, REMOVE):
            table[key] = _merge_table(table.get(key), value) if isinstance(value, dict) else value
    return table


def _merge_entries(base: list[Any], changes: list[Table]) -> list[Any]:
    """Merge by `id`. Entries keep their order, and new ones come last."""
    entries = list(base)
    for change in changes:
        ids = [entry.get("id") if isinstance(entry, dict) else None for entry in entries]
        at = ids.index(change["id"]) if change["id"] in ids else len(entries)
        old = entries[at] if at < len(entries) else None
        entries[at : at + 1] = [] if change.get(REMOVE) else [_merge_table(old, change)]
    return entries


def login_problems(local: Config, merged: Config) -> Iterator[str]:
    """Yield each changed address that would send a stored password elsewhere or without TLS.

    Addresses are compared with the station's own file, so no chain of changes gets further.
    """
    known = _password_addresses(local)
    for key, address in _password_addresses(merged).items():
        old, new = urlsplit(known.get(key, "")), urlsplit(address)
        if new.hostname not in (old.hostname, *local.remote.trusted_hosts):
            yield (
                f"{key}: would send the station's stored password to another host; first list "
                "that host under [remote] trusted_hosts in the station's own file"
            )
        elif old.scheme in _TLS_SCHEMES and new.scheme not in _TLS_SCHEMES:
            yield f"{key}: would send the station's stored password without TLS"


def _password_addresses(config: Config) -> dict[str, str]:
    addresses = {
        f"cameras[{camera.id}].source": str(camera.source)
        for camera in config.cameras
        if camera.password_file or camera.password_credential
    }
    if (mqtt := config.mqtt) and (mqtt.password_file or mqtt.password_credential):
        addresses["mqtt.url"] = mqtt.url
    return addresses
