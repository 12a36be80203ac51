"""The training set that `prepare` writes and `train` reads: a folder of NumPy arrays."""

import resource
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError

UNUSED, TRAIN, TEST = 0, 1, 2
INDEX = "training-set.json"
_ARRAYS = ("bands", "target", "usable", "area", "checks")

Quantity = Literal["depth", "slant"]
"""What the target is: the depth under a pixel, or the length of its ray in the water."""


@dataclass(frozen=True)
class Sample:
    """One image, or a piece of one."""

    name: str
    bands: Floats
    """(bands, rows, columns), in the camera's units; NaN where there is no picture."""
    target: Floats
    """Metres; NaN where unknown."""
    usable: Mask
    """Water without glint."""
    area: Ints
    """UNUSED, TRAIN or TEST."""
    checks: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """Single test soundings as (row, column, metres), scored besides the pixels marked TEST."""

    def known(self, area: int) -> Mask:
        return np.asarray((self.area == area) & self.usable & np.isfinite(self.target))

    def test_points(self) -> Floats:
        """(row, column, metres) of everything to score."""
        rows, columns = np.nonzero(self.known(TEST))
        pixels = np.column_stack([rows, columns, self.target[rows, columns]])
        return np.concatenate([pixels, self.checks])


@dataclass(frozen=True)
class TrainingSet:
    band_names: tuple[str, ...]
    quantity: Quantity
    samples: tuple[Sample, ...]
    pixel_m: float | None = None

    def with_bands(self, names: Iterable[str]) -> "TrainingSet":
        """Only these bands, in this order."""
        wanted = tuple(names)
        if wanted == self.band_names:
            return self
        order = band_order(self.band_names, wanted, "the training set")
        samples = tuple(
            Sample(s.name, s.bands[order], s.target, s.usable, s.area, s.checks)
            for s in self.samples
        )
        return TrainingSet(wanted, self.quantity, samples, self.pixel_m)


class _Index(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1]
    band_names: tuple[str, ...] = Field(min_length=1)
    quantity: Quantity
    pixel_m: float | None
    samples: tuple[str, ...]


def band_order(held: tuple[str, ...], wanted: tuple[str, ...], holder: str) -> list[int]:
    if absent := [name for name in wanted if name not in held]:
        raise UsageError(
            f"{holder} has the bands {', '.join(held)}, and lacks {', '.join(absent)}; "
            f"the model needs {', '.join(wanted)}: name them with --bands, or train another model"
        )
    return [held.index(name) for name in wanted]


def write_set(
    folder: Path,
    samples: Iterable[Sample],
    band_names: Iterable[str],
    quantity: Quantity,
    pixel_m: float | None = None,
) -> None:
    """One sample is held at a time. An earlier set is replaced only once the new one is whole."""
    if folder.exists() and not _is_replaceable(folder):
        raise UsageError(f"{folder} holds other things than a training set; name a new folder")
    try:
        folder.absolute().parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.absolute().parent, prefix=".") as scratch:
            draft = Path(scratch) / "set"
            draft.mkdir()
            names = tuple(_write_sample(draft, n, sample) for n, sample in enumerate(samples))
            index = _Index(
                version=1,
                band_names=tuple(band_names),
                quantity=quantity,
                pixel_m=pixel_m,
                samples=names,
            )
            (draft / INDEX).write_text(index.model_dump_json(indent=2), encoding="utf-8")
            _move(draft, folder)
    except OSError as error:
        raise UsageError(f"cannot write {folder}: {error.strerror}; name another folder") from None


def _is_replaceable(folder: Path) -> bool:
    return folder.is_dir() and ((folder / INDEX).exists() or not any(folder.iterdir()))


def _move(draft: Path, folder: Path) -> None:
    """Whatever else the user keeps in the folder, such as a model, stays."""
    folder.mkdir(exist_ok=True)
    for array in _ARRAYS:
        for old in folder.glob(f"[0-9][0-9][0-9][0-9][0-9].{array}.npy"):
            old.unlink()
    for new in sorted(draft.iterdir()):
        shutil.move(new, folder / new.name)


def _write_sample(folder: Path, number: int, sample: Sample) -> str:
    for array, dtype in zip(_ARRAYS, ("f4", "f4", "?", "u1", "f8"), strict=True):
        np.save(folder / f"{number:05d}.{array}.npy", np.asarray(getattr(sample, array), dtype))
    return sample.name


def read_set(folder: Path) -> TrainingSet:
    """The pictures are mapped, not loaded."""
    try:
        index = _Index.model_validate_json((folder / INDEX).read_bytes())
        _allow_open_files(len(_ARRAYS) * len(index.samples) + 256)
        samples = tuple(
            _read_sample(folder, number, name, len(index.band_names))
            for number, name in enumerate(index.samples)
        )
    except (OSError, EOFError, ValueError, ValidationError):
        raise UsageError(
            f"{folder} is not a whole training set of version 1; "
            "make one with `floodeye survey bathymetry prepare`"
        ) from None
    return TrainingSet(index.band_names, index.quantity, samples, index.pixel_m)


def _allow_open_files(count: int) -> None:
    """Each mapped array holds a file open, and a flight has hundreds of frames."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


def _read_sample(folder: Path, number: int, name: str, band_count: int) -> Sample:
    paths = [folder / f"{number:05d}.{array}.npy" for array in _ARRAYS]
    bands, target, usable, area = (np.load(path, mmap_mode="r") for path in paths[:4])
    if not bands.shape[1:] == target.shape == usable.shape == area.shape:
        raise ValueError("shapes differ")
    if len(bands) != band_count:
        raise ValueError("bands differ")
    return Sample(name, bands, target, usable, area, np.load(paths[4]))
