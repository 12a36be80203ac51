"""Orient a stereo pair from its calibration folder and a few of its pictures, and save it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from floodeye.arrays import Frame
from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Pose, Viewpoint
from floodeye.capture.stills import is_ignored, natural_sort_key
from floodeye.config.cameras import Calibration
from floodeye.errors import CaptureError, UsageError
from floodeye.files import check_output_folder
from floodeye.formats.calibrations import (
    check_calibration_output,
    lens_from_record,
    lens_to_record,
    pose_from_record,
    pose_to_record,
    read_calibration,
    read_json,
    read_opencv_lens,
    write_calibration,
)
from floodeye.stereo.footage import Footage
from floodeye.stereo.geometry import CameraPair
from floodeye.stereo.orientation import Lenses, Placement, gather_ties, place_freely, place_surveyed
from floodeye.stereo.recordings import Recording
from floodeye.stereo.sync import synchronise

Size = tuple[int, int]

_FILE_NAMES = ("calibration_00.json", "calibration_01.json")
_XML_NAMES = [(f"intrinsics_0{camera}.xml", f"distortion_0{camera}.xml") for camera in (0, 1)]
_MIN_BASELINE_M = 0.001

_BASELINE_TOLERANCE = 0.03


@dataclass(frozen=True, eq=False)
class OrientedPair:
    """Two placed cameras, and the water's mean level in the sample pictures.

    `surveyed` says that the calibration files gave the datum.
    """

    pair: CameraPair
    level_m: float
    report: tuple[str, ...] = ()
    surveyed: bool = False

    def at_level(self, level_m: float) -> "OrientedPair":
        """Return the pair on the datum on which the water stood at `level_m`."""
        lift = np.array([0, 0, level_m - self.level_m])
        views = (
            Viewpoint(view.lens, Pose(view.pose.rotation, view.pose.position + lift))
            for view in (self.pair.first, self.pair.second)
        )
        return replace(self, pair=CameraPair(*views), level_m=level_m)


def prepare_footage(
    footage: Footage,
    folder: Path,
    baseline_m: float | None,
    samples: int = 8,
    afresh: bool = False,
) -> tuple[Footage, OrientedPair]:
    """Synchronise footage and orient its cameras, or refuse footage that is out of step.

    Use the footage returned: it may have an offset.
    """
    one, other = map(_first_readable_frame, footage.views)
    lenses, _ = _read_cameras(folder, baseline_m, (one, other), afresh)
    footage, lines = synchronise(footage, lenses)
    oriented = orient(folder, baseline_m, footage.samples(samples), afresh)
    return footage, replace(oriented, report=(*lines, *oriented.report))


def orient(
    folder: Path,
    baseline_m: float | None,
    samples: Sequence[tuple[Frame, Frame]],
    afresh: bool = False,
) -> OrientedPair:
    """Orient by the folder's poses; without any, or `afresh`, by the pictures and the baseline."""
    lenses, pair = _read_cameras(folder, baseline_m, samples[0], afresh)
    ties = gather_ties(lenses, samples)
    placed = place_surveyed(pair, ties) if pair else place_freely(lenses, ties, baseline_m or 0)
    return OrientedPair(
        placed.pair, placed.level_m, tuple(_describe_placement(placed, bool(pair))), bool(pair)
    )


def save_pair(oriented: OrientedPair, folder: Path) -> tuple[Path, Path]:
    """Write two ordinary calibration files, whose heights are levels."""
    paths = check_pair_folder(folder)
    for path, view in zip(paths, (oriented.pair.first, oriented.pair.second), strict=True):
        calibration = Calibration(lens=lens_to_record(view.lens), pose=pose_to_record(view.pose))
        write_calibration(path, calibration)
    return paths


def check_pair_folder(folder: Path) -> tuple[Path, Path]:
    """Return the files that `save_pair` would write, or raise `UsageError` if it may not."""
    check_output_folder("--out", folder)
    for name in _FILE_NAMES:
        check_calibration_output(folder / name)
    return folder / _FILE_NAMES[0], folder / _FILE_NAMES[1]


def _read_cameras(
    folder: Path, baseline_m: float | None, sample: tuple[Frame, Frame], afresh: bool = False
) -> tuple[Lenses, CameraPair | None]:
    """Read the lenses and any poses, and make the checks that need no search of the pictures."""
    if baseline_m is not None and not 0.001 <= baseline_m <= 10_000:
        raise UsageError("--baseline: give the distance between the two lenses, in metres")
    one, other = ((frame.shape[1], frame.shape[0]) for frame in sample)
    lenses, pair = _read_folder(folder, (one, other))
    pair = None if afresh else pair
    if pair is None and baseline_m is None:
        raise UsageError(f"{folder} holds no poses; give --baseline, the metres between the lenses")
    if pair and baseline_m and abs(baseline_m / pair.baseline_m - 1) > _BASELINE_TOLERANCE:
        raise UsageError(
            f"--baseline is {baseline_m:g} m, but the poses in {folder} are "
            f"{pair.baseline_m:.3f} m apart; leave it out, or calibrate again"
        )
    return lenses, pair


def _read_folder(
    folder: Path, sizes: tuple[Size, Size]
) -> tuple[tuple[Lens, Lens], CameraPair | None]:
    """Return the lenses, and the pair if the files hold poses. Own files go before XML."""
    if not folder.is_dir():
        raise UsageError(f"--calibration: {folder} is not a folder")
    files = {path.name.lower(): path for path in folder.iterdir() if not is_ignored(path)}
    own = _find_own_files(files)
    if len(own) == 2:
        return _read_own_files(own[0], own[1], sizes)
    if missing := [name for names in _XML_NAMES for name in names if name not in files]:
        for path in (path for name, path in files.items() if name.endswith(".json")):
            read_calibration(path)  # what is wrong with it says more than that it is missing
        raise UsageError(
            f"--calibration: {folder} needs two files from `floodeye calibrate` (it has "
            f"{len(own)}), or else OpenCV's XML (it lacks {', '.join(missing)})"
        )
    one, other = (
        read_opencv_lens(files[matrix], files[terms], size)
        for (matrix, terms), size in zip(_XML_NAMES, sizes, strict=True)
    )
    return (one, other), None


def _find_own_files(files: dict[str, Path]) -> list[Path]:
    if all(name in files for name in _FILE_NAMES):
        return [files[name] for name in _FILE_NAMES]
    found = [
        path for name, path in files.items() if name.endswith(".json") and _is_own_format(path)
    ]
    posed = [path for path in found if read_calibration(path).pose]
    return sorted(posed if len(posed) == 2 else found, key=natural_sort_key)


def _is_own_format(path: Path) -> bool:
    try:
        return read_json(path).get("format") == "floodeye-calibration"
    except UsageError:
        return False


def _read_own_files(
    first: Path, second: Path, sizes: tuple[Size | None, Size | None]
) -> tuple[tuple[Lens, Lens], CameraPair | None]:
    one, other = read_calibration(first), read_calibration(second)
    lenses = _resize_lens(first, one, sizes[0]), _resize_lens(second, other, sizes[1])
    if not one.pose and not other.pose:
        return lenses, None
    if not one.pose or not other.pose:
        raise UsageError(f"{second if one.pose else first}: holds no pose, but its partner does")
    if abs(one.pose.gauge_zero_m - other.pose.gauge_zero_m) > 1e-6:
        raise UsageError(f"{first} and {second} differ in gauge_zero_m; give both the same")
    zero = np.array([0, 0, one.pose.gauge_zero_m])
    poses = (
        Pose(pose.rotation, pose.position - zero)
        for pose in map(pose_from_record, (one.pose, other.pose))
    )
    pair = CameraPair(*map(Viewpoint, lenses, poses))
    if pair.baseline_m < _MIN_BASELINE_M:
        raise UsageError(f"{first} and {second} stand in one place; give each camera its own file")
    return lenses, pair


def _resize_lens(path: Path, calibration: Calibration, size: Size | None) -> Lens:
    known = lens_from_record(calibration.lens)
    if lens := known.resized(size or known.size):
        return lens
    raise UsageError(
        f"{path}: calibrated at {known.size[0]} x {known.size[1]}, which is not the shape of the "
        "pictures; calibrate in the mode that the camera runs in"
    )


def _describe_placement(placed: Placement, surveyed: bool) -> Iterator[str]:
    pair, levels_m = placed.pair, placed.levels_m
    origin = "the calibration files" if surveyed else "the pictures"
    yield f"poses: from {origin}; {placed.ties} tie points miss by a median {placed.miss_px:.2f} px"
    if placed.trimmed_px:
        yield f"poses: trimmed to the pictures, which they missed by {placed.trimmed_px:.1f} px"
    right, down, _ = pair.first.pose.to_camera(pair.second.pose.position)
    across = "left of" if right < 0 else "right of"
    vertical = "above" if down < 0 else "below"
    side = across if abs(right) > abs(down) else vertical
    yield f"base: {pair.baseline_m:.3f} m, with the second camera {side} the first"
    tilt = np.degrees(np.arcsin(np.clip(-pair.first.pose.rotation[2, 2], -1, 1)))
    height_m = pair.middle_m[2] - placed.level_m
    yield f"cameras: {height_m:.3f} m above the water, looking {tilt:.1f} degrees down"
    if len(levels_m) > 1:
        yield f"water: level varies by {levels_m.std(ddof=1):.3f} m among {len(levels_m)} samples"
    if not placed.on_moving_water:
        yield "little moves in the samples: the largest flat surface was taken for the water"


def _first_readable_frame(recording: Recording) -> Frame:
    for frame in recording.read(range(min(len(recording.times), 10))):
        if frame is not None:
            return frame
    raise CaptureError(f"{recording.path}: its first frames cannot be read")
