"""Set a camera's source, take pictures from it, and make one of them the reference."""

import heapq
from collections.abc import Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.capture.burst import Burst
from floodeye.capture.files import FileBurst, group_bursts
from floodeye.capture.live import LiveCamera
from floodeye.capture.stills import find_media, is_media, is_still, read_still
from floodeye.config.cameras import SIMULATION_PREFIX, TLS_KEYS, TLS_PREFIXES, Camera, is_address
from floodeye.errors import CaptureError, UsageError
from floodeye.images import fit_shape, resize_image
from floodeye.level.patches import scaling_matrix, transform_points
from floodeye.level.registration import Registrar
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.gauges import load_marking
from floodeye.web.setup.settings import Form, same_server, set_login, split_login
from floodeye.web.setup.toml_edit import assign, ensure_entry, find_entry

DEFAULT_INBOX = "inbox"
MAX_RECENT_FILES = 600  # two of the longest bursts
MAX_LISTED_FILES = 20_000  # listing more would keep the page waiting
MAX_SAME_VIEW_SHIFT_PX = 0.5
TEST_PICTURE_PX = 640
MAX_ASPECT_CHANGE = 0.01
_POINTS_MOVED = "The reference is new, and the points were moved with it. Check each, then confirm."
_POINTS_LOST = (
    "The new reference does not match the old one. Move every point to its place, then confirm."
)


def set_camera(draft: StationDraft, camera_id: str, form: Form) -> Path | None:
    """Add or change a camera. If a still was typed as its source, use its folder and return it."""
    source, still = form.get("source", "").strip().strip('"'), None
    if source.startswith(SIMULATION_PREFIX):
        raise UsageError("A simulated source is written in by hand; see docs/cameras.md")
    if source and not is_address(source) and is_still(Path(source)):
        still = find_footage(draft, source)
        # The station's own folder holds references, which must not be measured as arrivals.
        source = "" if still.parent == draft.folder.resolve() else str(Path(source).parent)
    with draft.editing() as document:
        table = ensure_entry(document, "cameras", camera_id)
        _set_source(draft, table, source, form)
        assign(table, time_format=form.get("time_format", "").strip() or None)
    _camera_config(draft, camera_id)
    return still


def _set_source(draft: StationDraft, table: Any, source: str, form: Form) -> None:
    """Set the source as text. A command is a list, so no form can make the station run one."""
    old = table.get("source", DEFAULT_INBOX)
    source = source or old
    is_repinned = _set_trust(table, source, form)
    if not (isinstance(source, str) and is_address(source)):
        assign(table, source=source)
        assign(table, username=None, password_file=None, password_credential=None)
    elif source != old or form.get("username") or form.get("password") or "username" in table:
        address, user, password = split_login(source, form)
        assign(table, source=address)
        moved = is_repinned or not same_server(old, address)
        set_login(draft, table, f"camera-{table['id']}", user, password, moved)


def _set_trust(table: Any, source: object, form: Form) -> bool:
    """Set how the camera's certificate is checked, and tell whether a new one is pinned."""
    if not (isinstance(source, str) and source.lower().startswith(TLS_PREFIXES)):
        assign(table, **dict.fromkeys(TLS_KEYS))
        return False
    if "certificate_sha256" not in form:
        return False
    old, new = table.get("certificate_sha256"), form["certificate_sha256"].strip() or None
    assign(table, certificate_sha256=new, legacy_tls=bool(form.get("legacy_tls")) or None)
    return new not in (old, None)


def _camera_config(draft: StationDraft, camera_id: str) -> Camera:
    """Validate and return a camera, even before it has a reference."""
    table = {"reference": "none"} | draft.entry("cameras", camera_id)
    return draft.config(cameras=[table]).cameras[0]


def source_field(source: object) -> tuple[str, str]:
    """Return the value and placeholder of the source's field.

    Only a folder or device is shown in full: an address or a command may hold a password.
    """
    if isinstance(source, list):
        return "", "a command (kept)"
    text = str(source or "")
    if is_address(text):
        scheme, _, rest = text.partition("://")
        host = rest.rpartition("@")[2].partition("/")[0].partition("?")[0]
        return "", f"{scheme}://{host}/… (kept)" if host else "an address (kept)"
    return ("", f"{text} (kept)") if text.startswith(SIMULATION_PREFIX) else (text, "")


def find_footage(draft: StationDraft, name: str) -> Path:
    """Return a picture or video on the station. Other files get one error, present or not."""
    try:
        path = (draft.folder / Path(name.strip()).expanduser()).resolve()
        if is_media(path) and path.is_file():
            return path
    except (OSError, ValueError, RuntimeError):
        pass  # a name that no file can have
    raise UsageError("That is no picture or video on the station; give a JPEG, PNG, TIFF or video")


def take_burst(
    draft: StationDraft, camera_id: str, file: Path | None, single: bool = False
) -> Burst:
    """Return the burst in `file`, or else the camera's newest.

    With `single`, a live camera gives only one frame.
    """
    camera = _camera_config(draft, camera_id)
    if files := [file] if file else _recent_files(camera.folder) if camera.folder else []:
        return max(_group_files(draft, camera, files), key=lambda one: one.time).burst()
    if camera.kind == "sim":
        raise UsageError(f"Camera {camera_id} is simulated; give a picture instead")
    if single:
        camera = camera.model_copy(update={"burst_frames": 1, "timeout_s": camera.deadline_s})
    return LiveCamera(camera).capture(datetime.now(UTC))


def list_bursts(draft: StationDraft, camera_id: str) -> list[FileBurst]:
    """Return the bursts in a camera's folder, oldest first. Of a huge folder, only some."""
    camera = _camera_config(draft, camera_id)
    if not (camera.folder and camera.folder.is_dir()):
        return []
    listed = islice(find_media([camera.folder]), MAX_LISTED_FILES)
    bursts = _group_files(draft, camera, [path for path in listed if path.is_file()])
    return sorted(bursts, key=lambda one: one.time)


def sample_bursts(draft: StationDraft, camera_id: str, count: int) -> list[FileBurst]:
    """Return up to `count` of the bursts in a camera's folder, evenly from oldest to newest."""
    bursts = list_bursts(draft, camera_id)
    chosen = np.linspace(0, len(bursts) - 1, min(count, len(bursts))).round().astype(int)
    return [bursts[index] for index in chosen]


def first_frame(burst: Burst) -> Frame:
    """Decode a burst's first frame alone. Raises CaptureError if it cannot be read."""
    with closing(frame for frame in burst.frames()) as frames:
        return next(frames)


def _group_files(draft: StationDraft, camera: Camera, files: Sequence[Path]) -> list[FileBurst]:
    return list(group_bursts(files, camera.time_format, draft.config(cameras=[]).station.zone))


def _recent_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise UsageError(f"{folder} is not a folder; give an address or a folder, or a picture")
    files = (path for path in find_media([folder]) if path.is_file())
    recent = heapq.nlargest(MAX_RECENT_FILES, files, key=lambda path: (path.stat().st_mtime, path))
    if not recent:
        raise UsageError(f"{folder} holds no picture or video yet; wait for one, or upload one")
    return recent


def read_reference(draft: StationDraft, camera_id: str) -> Frame:
    """Return a camera's reference picture."""
    name = draft.entry("cameras", camera_id).get("reference")
    if not isinstance(name, str):
        raise UsageError(f"Camera {camera_id} has no reference picture yet; take one first")
    return read_still(draft.locate(name))


def encode_test_picture(draft: StationDraft) -> bytes | None:
    """Return the first camera's reference as a small JPEG for a test notice, if there is one."""
    for camera_id in draft.ids("cameras"):
        with suppress(UsageError, CaptureError):
            frame = read_reference(draft, camera_id)
            small = resize_image(frame, fit_shape(frame.shape, TEST_PICTURE_PX))
            return cv2.imencode(".jpg", small)[1].tobytes()
    return None


def set_reference(draft: StationDraft, camera_id: str, frame: Frame) -> None:
    """Make a frame the camera's reference.

    Points marked in the old reference move with the view, and a person must then confirm them.
    """
    transform = _match_old_reference(draft, camera_id, frame)
    markings = {id_: load_marking(draft, id_) for id_ in draft.gauges_of(camera_id)}
    name = draft.stage(f"{camera_id}-reference", ".png", cv2.imencode(".png", frame)[1].tobytes())
    with draft.editing() as document:
        assign(find_entry(document, "cameras", camera_id), reference=name)
    draft.invalidate_pages()
    if transform is None or _largest_shift_px(transform, frame) > MAX_SAME_VIEW_SHIFT_PX:
        draft.stale_poses.add(camera_id)
    for id_, marking in markings.items():
        if not (points := [*marking["region"], *marking["marks"], *marking["controls"]]):
            continue
        if transform is not None:
            for point in points:
                point[:2] = (
                    transform_points(transform, np.array([point[:2]], float))[0].round(2).tolist()
                )
        is_lost = transform is None or marking.get("check") == _POINTS_LOST
        marking["check"] = draft.unfinished[id_] = _POINTS_LOST if is_lost else _POINTS_MOVED
        draft.markings[id_] = marking | {"reference_level": ""}  # that was the old picture's water


def _match_old_reference(draft: StationDraft, camera_id: str, frame: Frame) -> Floats | None:
    """Return the transform from the old reference's pixels to the frame's, if they match."""
    try:
        old = read_reference(draft, camera_id)
    except (UsageError, CaptureError):
        return None
    across, down = frame.shape[1] / old.shape[1], frame.shape[0] / old.shape[0]
    if abs(across / down - 1) > MAX_ASPECT_CHANGE:
        return None
    registration = Registrar(old).register(frame)
    return scaling_matrix(across, down) @ registration.placement if registration.found else None


def _largest_shift_px(transform: Floats, frame: Frame) -> float:
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], float) * frame.shape[1::-1]
    return float(np.abs(transform_points(transform, corners) - corners).max())
