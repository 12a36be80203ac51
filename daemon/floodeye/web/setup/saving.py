"""Check a draft as `floodeye check` would, and put it in the station file's place."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from floodeye.config.advice import advise_on_daemon, advise_on_ranges
from floodeye.config.model import Config
from floodeye.config.services import is_loopback
from floodeye.errors import FloodeyeError, UsageError
from floodeye.files import atomic_file
from floodeye.level.gauge import CompiledGauge
from floodeye.level.meter import Meter
from floodeye.level.reference import check_reference
from floodeye.web.setup.control_points import points_file_name
from floodeye.web.setup.draft import StationDraft, unused_name
from floodeye.web.setup.settings import SECRET_SUFFIXES

_REMOTE_WARNING = "Remote control is on: values that were set from afar still override this file."


@dataclass(frozen=True)
class DraftReview:
    """The errors that prevent saving; or, without any, the warnings and the compiled gauges."""

    errors: list[str]
    warnings: list[str] = field(default_factory=list)
    gauges: dict[str, CompiledGauge] = field(default_factory=dict)


def review_draft(draft: StationDraft) -> DraftReview:
    """Validate the whole draft, compile its gauges and try each on its reference."""
    if errors := _list_unfinished(draft):
        return DraftReview(errors)
    try:
        config, gauges, advice = draft.config(), dict[str, CompiledGauge](), list[str]()
        for camera in config.cameras:
            if not config.serves_only_rigs(camera):
                meter = Meter(config, camera.id)
                gauges |= meter.gauges
                advice += meter.site.advice
                for id_ in meter.gauges:
                    advice += [f"Gauge {id_}: {one}" for one in check_reference(meter, id_).advice]
    except UsageError as error:
        return DraftReview([draft.error_text(error)])
    if draft.saved_data.get("remote", {}).get("trusted_keys"):
        advice.append(_REMOTE_WARNING)
    advice += _advise_on_targets(config)
    ranges_m = {name: (gauge.low_m, gauge.high_m) for name, gauge in gauges.items()}
    warnings = [
        str(one) for one in (*advise_on_daemon(config), *advise_on_ranges(config, ranges_m))
    ]
    return DraftReview([], warnings + advice, gauges)


def save_draft(draft: StationDraft, station_uid: int | None = None) -> Path | None:
    """Write the draft and its new files, and return the backup of the old file, if one was made.

    New secrets go to `station_uid`, if the station runs as another user than the file's owner.
    """
    if errors := review_draft(draft).errors:
        raise UsageError("\n".join(errors))
    named = draft.named_files() & draft.staged
    new_files = sorted(draft.staged & {*named, *map(points_file_name, named)})
    is_taken = any(os.path.lexists(draft.folder / name) for name in new_files)
    if is_taken or draft.read_disk() != draft.on_disk:
        raise UsageError(
            f"{draft.path.name} or a file beside it was changed by someone else meanwhile, so "
            "nothing was saved. Press 'Read the file again'."
        )
    try:
        backup = None if draft.is_saved else _write_all(draft, new_files, station_uid)
    except OSError as error:
        raise FloodeyeError(
            f"Cannot write in {draft.folder}: {error.strerror}. Mend that, and save again."
        ) from None
    draft.reload()
    return backup


def _advise_on_targets(config: Config) -> list[str]:
    delays_s = [one.after_s for one in (*config.notices, *config.emails, *config.webhooks)]
    web = config.web
    if config.warns_nobody:
        return ["Nobody is told of alarms. Add a phone or a control centre under Notices."]
    if delays_s and all(delays_s) and not config.mqtt:
        return ["Nobody is told at once: every target waits for an acknowledgement first."]
    if any(delays_s) and not (web and (web.public_url or not is_loopback(web.host))):
        return ["No phone can reach the station's page to acknowledge, so everyone will be told."]
    return []


def _list_unfinished(draft: StationDraft) -> list[str]:
    if not draft.ids("cameras"):
        return ["There is no camera yet."]
    if not draft.ids("gauges") and not draft.data.get("rigs"):
        return ["No gauge is marked yet."]
    return [f"Gauge {id_}: {why}" for id_, why in draft.unfinished.items()]


def _write_all(draft: StationDraft, new_files: list[str], station_uid: int | None) -> Path | None:
    """Write the station file last, so that it never names a file that is missing."""
    old, backup = draft.on_disk, None
    draft.folder.mkdir(parents=True, exist_ok=True)
    status = (draft.folder if old is None else draft.path).stat()
    owner = status.st_uid, status.st_gid
    secrets_owner = owner if station_uid is None else (station_uid, status.st_gid)
    mode = 0o644 if old is None else status.st_mode & 0o777
    text = draft.text.replace("\n", "\r\n") if old and b"\r\n" in old else draft.text
    try:
        for name in new_files:
            content, is_secret = draft.locate(name).read_bytes(), name.endswith(SECRET_SUFFIXES)
            access = (0o600, secrets_owner) if is_secret else (0o644, owner)
            _write_file(draft.folder / name, content, *access)
        if old is not None:
            stem = f"{draft.path.name}.{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
            backup = draft.folder / unused_name(draft.folder, stem, ".bak")
            _write_file(backup, old, mode, owner)
        _write_file(draft.path, text.encode(), mode, owner)
    except OSError:
        if draft.read_disk() == old:  # otherwise only the last sync failed, and they are in use
            for name in new_files:  # or the next attempt would take them for someone else's
                (draft.folder / name).unlink(missing_ok=True)
        raise
    return backup


def _write_file(path: Path, content: bytes, mode: int, owner: tuple[int, int]) -> None:
    """Write atomically. Run as root, give the file to `owner`, so that the station can read it."""
    with atomic_file(path, mode=mode) as temporary:
        temporary.write_bytes(content)
        with suppress(PermissionError):
            os.chown(temporary, *owner, follow_symlinks=False)
