"""An operator's draft of an overlay: read it, show what it changes, and check its thresholds."""

import base64
import io
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from floodeye.config.errors import make_config_error, name_place
from floodeye.config.lengths import advise_on_unit_in_key, convert_lengths, find_typed_lengths
from floodeye.config.load import read_station_file
from floodeye.errors import UsageError
from floodeye.remote.overlay import (
    ALLOWED,
    ATTACHMENT,
    ENTRY_LISTS,
    MAX_ATTACHED_BYTES,
    Table,
    attachment_name,
    check_overlay,
    find_file_keys,
    find_overlay_problems,
    unpack_attachments,
)

_PICTURE_SUFFIXES = {"JPEG": "jpg", "MPO": "jpg", "PNG": "png"}
_FASTEST_M_S = 10.0  # a velocity threshold above this is taken for a mistake
_DISCHARGE_FACTOR = 5  # so is a discharge threshold that changes by more; m3/s for ft3/s is 35
# A station's outline is unsigned and a draft is not validated, so either may have any shape.
_SHAPE_ERRORS = TypeError, ValueError, KeyError, AttributeError


class OutOfRangeError(UsageError):
    """A threshold is outside its gauge's range. It takes an explicit override to send it."""


@dataclass(frozen=True)
class OverlayDraft:
    """An overlay, and the content of its attached files by name."""

    overlay: Table = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict, repr=False)

    @classmethod
    def from_message(cls, overlay: Table, attachments: dict[str, str]) -> Self:
        """Check and unpack an overlay from a verified message. Raises RefusedError."""
        check_overlay(overlay)
        return cls(overlay, unpack_attachments(overlay, attachments))

    @property
    def attachments(self) -> dict[str, str]:
        """The files in Base64, as `config/set` carries them."""
        return {name: base64.b64encode(content).decode() for name, content in self.files.items()}


def read_draft(path: Path) -> OverlayDraft:
    """Read an overlay file, and attach each camera's `reference` and `calibration` beside it.

    Lengths are converted here, so that they are shown, checked and sent in metres.
    """
    overlay, files = read_station_file(path), {}
    for camera, key in find_file_keys(overlay):
        if isinstance(camera[key], str):
            source = path.parent / camera[key]
            read = _read_picture if key == "reference" else _read_calibration
            content, suffix = read(source)
            files[name := attachment_name(content, suffix)] = content
            camera[key] = {ATTACHMENT: name}
    overlay = convert_lengths(overlay)
    if found := list(_find_unit_problems(overlay)) or find_overlay_problems(overlay):
        raise make_config_error(path, found)
    if sum(map(len, files.values())) > MAX_ATTACHED_BYTES:
        raise _too_large_error(path)
    return OverlayDraft(overlay, files)


def _find_unit_problems(overlay: Table) -> Iterator[str]:
    """Yield each length that could not be converted, and each key that names another unit."""
    for length in find_typed_lengths(overlay):
        try:
            length.convert()
        except ValueError as error:
            yield f"{name_place(overlay, length.steps)}: {error}"
    for name in sorted(overlay.keys() & ALLOWED.keys()):
        for table in overlay[name] if isinstance(overlay[name], list) else [overlay[name]]:
            for key in table if isinstance(table, dict) else ():
                if advice := advise_on_unit_in_key(key, ALLOWED[name].__contains__):
                    yield f"{name}.{key}: {advice}"


def _read_picture(path: Path) -> tuple[bytes, str]:
    from PIL import Image

    try:
        with path.open("rb") as file:
            content = file.read(MAX_ATTACHED_BYTES + 1)
        if len(content) > MAX_ATTACHED_BYTES:
            raise _too_large_error(path)
        with Image.open(io.BytesIO(content), formats=["JPEG", "PNG"]) as picture:
            picture.load()
            return content, _PICTURE_SUFFIXES[str(picture.format)]
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or "not a whole JPEG or PNG"
        raise UsageError(f"{path}: {cause}; reference names a picture on this computer") from None


def _read_calibration(path: Path) -> tuple[bytes, str]:
    from floodeye.formats.calibrations import read_calibration

    return read_calibration(path).model_dump_json().encode(), "json"


def _too_large_error(path: Path) -> UsageError:
    return UsageError(
        f"{path}: the attached files are limited to {MAX_ATTACHED_BYTES:,} bytes together; "
        "save pictures as JPEG at a lower quality, with the same size in pixels"
    )


def flatten_overlay(overlay: Table) -> dict[str, str]:
    """Return each value of a checked overlay as text, by a key like `alarms[high].level_m`."""
    found: dict[str, str] = {}
    for name, section in overlay.items():
        for table in section if name in ENTRY_LISTS else [section]:
            found.update(_flatten(f"{name}[{table['id']}]" if name in ENTRY_LISTS else name, table))
    return found


def flatten_outline(config: Table | None) -> dict[str, str]:
    """Flatten the `config` of a `config/state` likewise; empty if it has another shape."""
    try:
        return flatten_overlay(config or {})
    except (KeyError, TypeError):
        return {}


def describe_changes(old: Table, new: Table, running: Table | None = None) -> list[str]:
    """List what differs between two overlays, a key a line.

    `running` is the station's outline of its configuration, and only adds remarks.
    """
    now = flatten_outline(running)
    before, after = flatten_overlay(old), flatten_overlay(new)
    lines = []
    for key in sorted(before | after):
        if key not in before:
            lines.append(f"+ {key} = {after[key]}{_remark(key, now)}")
        elif key not in after:
            lines.append(f"- {key} = {before[key]}  (back to the station's own file)")
        elif before[key] != after[key]:
            lines.append(f"~ {key} = {before[key]} -> {after[key]}")
    return lines


def _remark(key: str, now: dict[str, str]) -> str:
    if key in now:
        return f"  (now {now[key]})"
    entry, bracket, _ = key.partition("]")
    if now and bracket and not any(known.startswith(entry + bracket) for known in now):
        return "  (the station has no entry with this id)"
    return ""


def _flatten(place: str, value: object) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict):
        yield place, json.dumps(value, ensure_ascii=False)
    elif ATTACHMENT in value:
        yield place, f"attached file {value[ATTACHMENT]!s:.12}"
    else:
        for key, part in value.items():
            if key != "id":
                yield from _flatten(f"{place}.{key}", part)


def check_ranges(overlay: Table, running: dict[str, Any] | None) -> None:
    """Raise OutOfRangeError for a changed threshold that its gauge could never reach.

    This catches 24.5 typed for 0.245. `running` is the station's outline of its configuration.
    """
    if found := list(_find_out_of_range(convert_lengths(overlay), running or {})):
        raise OutOfRangeError(f"{'; '.join(found)}. Nothing was sent. Check the number and unit")


def _find_out_of_range(overlay: Table, running: dict[str, Any]) -> Iterator[str]:
    for entry in overlay.get("alarms", []):
        with suppress(*_SHAPE_ERRORS):
            old = {one["id"]: one for one in running["alarms"]}.get(entry["id"], {})
            rule = old | entry
            if rule == old:
                continue
            if rule["kind"] in ("discharge", "velocity"):
                yield from _find_implausible_flow(rule, old)
                continue
            low_m, high_m = _range_m(rule["gauge"], running)
            seen = f"the {low_m:.3f} to {high_m:.3f} m that {rule['gauge']} sees"
            if rule["kind"] in ("rise", "fall"):
                if (change_m := rule["rate_m_per_h"] * rule["window_s"] / 3600) > high_m - low_m:
                    yield f"{rule['id']} needs a change of {change_m:g} m, more than {seen}"
            elif not low_m <= rule["level_m"] <= high_m:
                yield f"{rule['id']} at {rule['level_m']:g} m is outside {seen}"


def _find_implausible_flow(rule: Table, old: Table) -> Iterator[str]:
    """A gauge has no range of flows, so a discharge is compared with the threshold before it."""
    if rule["kind"] == "velocity":
        if (velocity := rule["velocity_m_s"]) > _FASTEST_M_S:
            yield f"{rule['id']} at {velocity:g} m/s is over the {_FASTEST_M_S:g} m/s of a torrent"
        return
    new, before = rule["discharge_m3_s"], old["discharge_m3_s"]
    if not before / _DISCHARGE_FACTOR <= new <= before * _DISCHARGE_FACTOR:
        change = f"from {before:g} to {new:g} m3/s"
        yield f"{rule['id']} would change {change}, by a factor of over {_DISCHARGE_FACTOR}"


def _range_m(gauge: str, running: dict[str, Any]) -> tuple[float, float]:
    for combined in running.get("combined", []):
        if combined["id"] == gauge:
            lows, highs = zip(
                *(_single_range_m(one, running) for one in combined["gauges"]), strict=True
            )
            return min(lows), max(highs)
    return _single_range_m(gauge, running)


def _single_range_m(gauge: str, running: dict[str, Any]) -> tuple[float, float]:
    if gauge in running.get("ranges_m", {}):
        low_m, high_m = map(float, running["ranges_m"][gauge])
        return low_m, high_m
    # A station of version 0.1 reports no range, so its marks stand in, widely.
    (surface,) = (one["surface"] for one in running["gauges"] if one["id"] == gauge)
    levels_m = [float(mark[2]) for mark in surface["marks"]]
    span_m = max(levels_m) - min(levels_m)
    return min(levels_m) - span_m, max(levels_m) + span_m
