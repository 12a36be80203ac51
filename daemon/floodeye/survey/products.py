"""Find a satellite scene's bands, cloud mask and metadata: in a folder, an archive or one file."""

import os
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO

from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.survey.missions import (
    BAND_WORDS,
    LANDSAT_OLI,
    MASK_CODES,
    UNKNOWN_SENSOR,
    Metadata,
    Sensor,
    identify_sensor,
    to_code,
)

DEFAULT_BANDS = ("blue", "green", "red", "nir", "swir")
MAX_FILES = 20_000
MAX_MEMBER_BYTES = 2 << 30
MAX_METADATA_BYTES = 50_000_000

_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")
_BAND_FILE = re.compile(
    rf"(?:^|[_.-])((?:SR_)?B(?:\d\d?|8A)|SCL|QA_PIXEL|QA60|{'|'.join(BAND_WORDS)})"
    r"(?:[_-](\d\d)m)?(?:_\(Raw\)|-jp2)?\.(?:jp2|tiff?)$",
    re.IGNORECASE,
)
_MASK_FILE = re.compile(r"(MSK_CLASSI)_B00\.(?:jp2|tiff?)$|(MSK_CLOUDS)_.*\.gml$", re.IGNORECASE)
_NOT_A_BAND = re.compile(r"MSK_|_ST_B|_GM_B|_SOLAR_|_SENSOR_", re.IGNORECASE)
_METADATA_FILE = re.compile(
    r"(?:MTD_MSIL(?:1C|2A)|product_metadata)\.xml$|MTL\.(?:txt|xml|json)$", re.IGNORECASE
)
_SCENE_ID = re.compile(r"L[COTEM]0\d_L\w{3}_\d{6}_\d{8}|T\d\d[A-Z]{3}_\d{8}T\d{6}", re.IGNORECASE)
_ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, RuntimeError)


@dataclass(frozen=True)
class Layer:
    """A band or a mask. `file` is its name in the product, and `number` its band there, from 1."""

    file: str
    label: str
    number: int = 1
    pixel_m: int = 0
    """As the file's name says, or 0."""

    @property
    def code(self) -> str:
        """The label in its standard spelling, such as `b8a`."""
        return to_code(self.label)


@dataclass(frozen=True)
class Product:
    """A scene's chosen layers. `root` is the folder or the archive that holds their files."""

    root: Path
    sensor: Sensor
    bands: dict[str, Layer]
    mask: Layer | None
    metadata: Metadata
    names: str
    """The names of its files and its folder, which tell of its level, date and baseline."""

    def fetch(self, layer: Layer, scratch: Path) -> Path:
        """Return the path of a layer's file, after unpacking it into `scratch` if need be."""
        return _fetch(self.root, layer.file, scratch)


def is_product(path: Path) -> bool:
    """Tell whether a path is a folder, an archive or a product's metadata file."""
    is_whole = path.is_dir() or path.name.casefold().endswith((*_ARCHIVES, "manifest.safe"))
    return is_whole or bool(_METADATA_FILE.search(path.name))


def find_product(path: Path, wanted: Sequence[str] | None, scratch: Path) -> Product | None:
    """Find the scene that a folder or an archive holds, or that a metadata file belongs to.

    `wanted` names the bands to read. Returns None for any other file.
    """
    if not is_product(path):
        return None
    if path.is_dir() or path.name.casefold().endswith(_ARCHIVES):
        return _choose_layers(path, _list_files(path), wanted, scratch)
    return _choose_layers(path.parent, _list_scene(path.parent, path), wanted, scratch)


def find_product_of_band(path: Path, wanted: Sequence[str] | None, scratch: Path) -> Product | None:
    """Find the scene that a band's file belongs to, or None if no other band lies beside it."""
    if not (band := _parse_band_name(path.name)) or band.code in MASK_CODES:
        return None
    folders = [folder for folder in path.absolute().parents[:5] if folder.name == "GRANULE"]
    root = folders[0].parent if folders else path.parent
    if re.fullmatch(r"R\d0m", root.absolute().name):
        root = root.absolute().parent
    files = _list_scene(root, path)
    if len({layer.code for layer in map(_parse_name, files) if layer}) < 2:
        return None
    return _choose_layers(root, files, wanted, scratch)


def find_product_in_stack(
    path: Path, labels: Sequence[str], wanted: Sequence[str] | None
) -> Product | None:
    """Return the scene in a file whose bands have a mission's numbers, or else None."""
    layers = [Layer(path.name, label, number) for number, label in enumerate(labels, 1)]
    sensor = identify_sensor(path.name, labels)
    if not sensor or not any(re.fullmatch(r"b\d+a?", layer.code) for layer in layers):
        return None
    if not (wanted := wanted or [n for n in DEFAULT_BANDS if _find_band(layers, sensor, n)]):
        return None
    bands = _choose_bands(path, layers, sensor, wanted)
    return Product(path.parent, sensor, bands, _find_mask(layers), Metadata(), path.name)


def _list_files(root: Path) -> list[str]:
    if root.is_dir():
        walk = (Path(folder, name) for folder, _, names in os.walk(root) for name in names)
        names = [path.relative_to(root).as_posix() for path in islice(walk, MAX_FILES + 1)]
    else:
        with _open_archive(root) as archive:
            is_zip = isinstance(archive, zipfile.ZipFile)
            names = archive.namelist() if is_zip else archive.getnames()  # type: ignore[union-attr]
    if len(names) > MAX_FILES:
        raise UsageError(f"{root}: holds over {MAX_FILES:,} files; name one scene's folder")
    return sorted(name for name in names if not PurePosixPath(name).name.startswith("."))


def _list_scene(root: Path, given: Path) -> list[str]:
    """List the files of the scene that one file belongs to, and none of another scene's."""
    is_tree = any((root / name).is_dir() for name in ("GRANULE", "R10m", "R20m", "R60m"))
    files = _list_files(root) if is_tree else sorted(p.name for p in root.glob("[!.]*"))
    if not (scene := _name_scene(given.name)) and not _parse_name(given.name):
        return files
    return [
        name
        for name in files
        if _name_scene(name) == scene or not (_name_scene(name) or _parse_band_name(name))
    ]


def _name_scene(file: str) -> str:
    """Return the part of a file's name that tells its scene from others, if it has one."""
    name = PurePosixPath(file).name
    if found := _SCENE_ID.search(name):
        return found[0].upper()
    return name[: found.start()] if (found := _BAND_FILE.search(name)) else ""


def _parse_band_name(file: str) -> Layer | None:
    name = PurePosixPath(file).name
    if _NOT_A_BAND.search(name) or not (found := _BAND_FILE.search(name)):
        return None
    size = found[2] or "".join(re.findall(r"R(\d0)m/[^/]*$", file))
    return Layer(file, found[1], pixel_m=int(size or 0))


def _parse_name(file: str) -> Layer | None:
    mask = _MASK_FILE.search(file)
    return Layer(file, mask[1] or mask[2]) if mask else _parse_band_name(file)


def _choose_layers(
    root: Path, files: list[str], wanted: Sequence[str] | None, scratch: Path
) -> Product:
    layers = [layer for layer in map(_parse_name, files) if layer]
    pictures = [layer for layer in layers if layer.code not in MASK_CODES]
    if not pictures:
        raise UsageError(
            f"{root}: holds no band files, such as B03.jp2, SR_B3.TIF or green.tif; give a "
            "Sentinel-2 or Landsat product, or name one image"
        )
    _check_one_scene(root, pictures)
    metadata = _read_metadata(root, files, _name_scene(pictures[0].file), scratch)
    names = f"{root.absolute().name}/{pictures[0].file}"
    sensor = _identify(root, layers, metadata)
    bands = _choose_bands(root, layers, sensor, wanted)
    return Product(root, sensor, bands, _find_mask(layers), metadata, names)


def _choose_bands(
    root: Path, layers: list[Layer], sensor: Sensor, wanted: Sequence[str] | None
) -> dict[str, Layer]:
    """Find the wanted bands, or else the usual ones, of which only SWIR may be absent."""
    bands = {}
    for word in wanted or DEFAULT_BANDS:
        name = next((n for n in sensor.bands if to_code(word) in sensor.codes(n)), word)
        asked = [layer for layer in layers if word == name or layer.code == to_code(word)]
        if layer := _find_band(asked, sensor, name):
            bands[name] = layer
        elif wanted or name != "swir":
            numbers = " or ".join(map(str.upper, sensor.bands.get(word, ())))
            raise UsageError(
                f"{root}: lacks the {word} band{numbers and f' ({numbers})'}; add "
                "it, or choose bands with --bands, as in green,nir"
            )
    return bands


def _check_one_scene(root: Path, layers: list[Layer]) -> None:
    def locate(layer: Layer) -> str:
        folder = re.sub(r"(^|/)R\d0m$", "", str(PurePosixPath(layer.file).parent))
        return str(PurePosixPath(folder, _name_scene(layer.file)))

    if len(scenes := sorted(set(map(locate, layers)))) > 1:
        raise UsageError(
            f"{root}: holds {len(scenes)} scenes, such as {scenes[0]} and {scenes[1]}; name the "
            "folder of one, or one of its band files"
        )


def _identify(root: Path, layers: list[Layer], metadata: Metadata) -> Sensor:
    labels = [layer.label for layer in layers]
    own = " ".join([metadata.name.rpartition("/")[2], *(layer.file for layer in layers)])
    texts = own, metadata.text, root.absolute().name
    if sensor := next(filter(None, (identify_sensor(text, ()) for text in texts)), None):
        return sensor
    if sensor := identify_sensor("", labels):
        return sensor
    if any(layer.code in BAND_WORDS for layer in layers):
        # Named bands need no numbers, and every Landsat has the same scale at Level 2.
        return LANDSAT_OLI if "qapixel" in map(to_code, labels) else UNKNOWN_SENSOR
    raise UsageError(
        f"{root}: its files do not say which of Sentinel-2, Landsat TM, ETM+ and OLI took them; "
        "keep their delivered names, or call them blue.tif, green.tif, red.tif and nir.tif"
    )


def _find_band(layers: list[Layer], sensor: Sensor, name: str) -> Layer | None:
    """Return the finest layer of a band. ESA's own files come before copies."""
    codes = sensor.codes(name)
    return min(
        (layer for layer in layers if layer.code in codes),
        key=lambda x: (x.pixel_m, codes.index(x.code), not x.file.endswith(".jp2")),
        default=None,
    )


def _find_mask(layers: list[Layer]) -> Layer | None:
    masks = (layer for layer in layers if layer.code in MASK_CODES)
    return min(masks, key=lambda x: (MASK_CODES.index(x.code), x.pixel_m), default=None)


def _read_metadata(root: Path, files: list[str], scene: str, scratch: Path) -> Metadata:
    for file in files:
        if _METADATA_FILE.search(file) and _name_scene(file) in ("", scene):
            text = read_text(_fetch(root, file, scratch), MAX_METADATA_BYTES)
            metadata = Metadata(str(root / file), text)
            metadata.check_whole()
            return metadata
    return Metadata()


def _fetch(root: Path, file: str, scratch: Path) -> Path:
    if root.is_dir():
        return root / file
    path = scratch / f"unpacked{PurePosixPath(file).suffix}"
    with _open_archive(root) as archive:
        source: IO[bytes] | None
        if isinstance(archive, zipfile.ZipFile):
            size, source = archive.getinfo(file).file_size, archive.open(file)
        else:
            member = archive.getmember(file)
            size, source = member.size, archive.extractfile(member) if member.isfile() else None
        if source is None or size > MAX_MEMBER_BYTES:
            raise UsageError(f"{root}: {file} is a link or over 2 GB; unpack the archive first")
        with source, path.open("wb") as target:
            shutil.copyfileobj(source, target)
    return path


@contextmanager
def _open_archive(path: Path) -> Iterator[zipfile.ZipFile | tarfile.TarFile]:
    try:
        is_zip = path.suffix.casefold() == ".zip"
        with zipfile.ZipFile(path) if is_zip else tarfile.open(path) as archive:
            yield archive
    except _ARCHIVE_ERRORS:
        raise UsageError(f"{path}: damaged, cut short or encrypted; download it again") from None
