"""What Sentinel-2 and Landsat products hold: their bands, their cloud masks and their scaling."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError

SENTINEL_OFFSET = 1000
"""What Sentinel-2 adds to its values from processing baseline 04.00 on."""

_SENTINEL_BAND_IDS = [f"b{number}" for number in (*range(1, 9), "8a", *range(9, 13))]
_FIRST_DAY_WITH_OFFSET = "20220125"
# Limits on the darkest band's first percentile. Water, shade and leaves keep it under 500 or so,
# and reflectance is seldom below -0.025.
_MIN_FLOOR_WITH_OFFSET, _MAX_FLOOR_WITHOUT_OFFSET = 750, 500
_LANDSAT_LEVEL_2 = 2.75e-5, -0.2
_MIN_LANDSAT_FLOOR = 5000  # black is 7273 at Level 2
_OLI_LEVEL_1 = 2e-5, -0.1


@dataclass(frozen=True)
class Sensor:
    """A satellite's camera. `bands` gives its numbers for each standard name, the better first."""

    name: str
    bands: Mapping[str, tuple[str, ...]]

    def codes(self, band: str) -> tuple[str, ...]:
        """Return what a file or a layer that holds this band may be called."""
        return *self.bands.get(band, ()), band, *_ASSET_NAMES.get(band, ())


def _make_sensor(name: str, **bands: str) -> Sensor:
    return Sensor(name, {band: tuple(codes.split()) for band, codes in bands.items()})


SENTINEL_2 = _make_sensor(
    "Sentinel-2",
    coastal="b1",
    blue="b2",
    green="b3",
    red="b4",
    rededge="b5",
    nir="b8 b8a",
    swir="b11",
    swir2="b12",
)
LANDSAT_OLI = _make_sensor(
    "Landsat 8 or 9", coastal="b1", blue="b2", green="b3", red="b4", nir="b5", swir="b6", swir2="b7"
)
LANDSAT_TM = _make_sensor(
    "Landsat 4 to 7", blue="b1", green="b2", red="b3", nir="b4", swir="b5", swir2="b7"
)
UNKNOWN_SENSOR = _make_sensor("unknown sensor")

# The names of assets in STAC catalogues.
_ASSET_NAMES = {
    "rededge": ("rededge1",),
    "nir": ("nir08",),
    "swir": ("swir16", "swir1"),
    "swir2": ("swir22",),
}
BAND_WORDS = (*SENTINEL_2.bands, *(word for words in _ASSET_NAMES.values() for word in words))
MASK_CODES = ("scl", "qapixel", "mskclassi", "qa60", "mskclouds")
"""The cloud masks, the better first."""


def to_code(text: str) -> str:
    """Return one spelling of a band's or a mask's name: `B02`, `B2` and `SR_B2` are all `b2`."""
    return re.sub(r"^(?:sr)?b0?(?=\d)", "b", re.sub(r"[\W_]", "", text.casefold()))


def identify_sensor(text: str, labels: Collection[str]) -> Sensor | None:
    """Tell the sensor from the names of a scene's files, or else from its bands' labels.

    Returns None if they leave doubt, since B4 is red on one sensor and near infrared on another.
    """
    if landsat := re.search(r"(?<![A-Z])(?:L([COTEM])0|LANDSAT_)([1-9])(?!\d)", text.upper()):
        if landsat[1] == "M" or landsat[2] < "4":
            return None  # the scanner of Landsat 1 to 5 numbers its bands otherwise
        return LANDSAT_OLI if landsat[2] >= "8" else LANDSAT_TM
    codes, words = set(map(to_code, labels)), " ".join(labels).casefold()
    if "sr_b" in words or "srb" in words or "qapixel" in codes:
        return LANDSAT_OLI if re.search(r"sr_?b6", words) else None
    if (
        re.search(r"MSIL[12]|SENTINEL.?2|(?<![A-Z])S2[A-D]_|T\d\d[A-Z]{3}_\d{8}T", text.upper())
        or codes & {"b8a", "b12", "scl", "qa60", "rededge1"}
        or ("b8" in codes and ("b5" not in codes or "b08" in words))
    ):
        return SENTINEL_2
    return None


def infer_sensor(pixel_m: float, floor: float) -> Sensor:
    """Tell the mission of 16-bit bands that have only names, by their pixels and darkest values."""
    if pixel_m == 30 and floor > _MIN_LANDSAT_FLOOR:
        return LANDSAT_OLI
    return SENTINEL_2 if pixel_m in (10, 20, 60) else UNKNOWN_SENSOR


def read_cloud_mask(code: str, values: Ints) -> tuple[Mask, Mask]:
    """Return where a mask, (bands, rows, columns), has no data, and where it has cloud or shadow.

    Its classes of water, land and snow are never read.
    """
    first, nowhere = values[0].astype(np.uint16), np.zeros(values.shape[1:], bool)
    if code == "scl":  # 0 no data, 1 saturated or defective; 3 shadow, 8 and 9 cloud, 10 cirrus
        return first <= 1, (first == 3) | ((first >= 8) & (first <= 10))
    if code == "qapixel":  # bit 0 fill; 1 the rim of cloud, 2 cirrus, 3 cloud, 4 shadow
        return (first & 1) > 0, (first & 0b11110) > 0
    if code == "qa60":  # bit 10 cloud, 11 cirrus
        return nowhere, (first & 0b11 << 10) > 0
    return nowhere, np.asarray(values[:2].any(axis=0))  # cloud, cirrus; the third band is snow


def parse_cloud_outlines(gml: str) -> Iterator[dict[str, Any]]:
    """Yield the polygons of a Level-1C cloud mask from before baseline 04.00."""
    for polygon in gml.split("<gml:Polygon")[1:]:
        rings = re.findall(r"<gml:posList([^>]*)>([^<]+)", polygon)
        points = (np.array(text.split(), float).reshape(-1, 2 + ('"3"' in a)) for a, text in rings)
        yield {"type": "Polygon", "coordinates": [ring[:, :2].tolist() for ring in points]}


@dataclass(frozen=True)
class Scaling:
    """Each band's (scale, offset) from stored values to reflectance, and where they came from."""

    factors: list[tuple[float, float]]
    basis: str
    is_assumed: bool = False


@dataclass(frozen=True)
class Metadata:
    """A product's metadata file. `text` is empty if there is none."""

    name: str = ""
    text: str = ""

    def check_whole(self) -> None:
        """Raise a UsageError if the file is cut short, since a lost offset would go unnoticed."""
        text = self.text.strip()
        if root := re.search(r"<(\w[\w:.-]*)", text):
            is_whole = text.endswith(f"</{root[1]}>")
        elif text.startswith("{"):
            is_whole = text.count("{") == text.count("}")
        else:
            groups = re.findall(r"(END_)?GROUP\s*=", text)
            has_keys = bool(re.match(r"\w+\s*=", text))
            is_whole = has_keys and len(groups) == 2 * groups.count("END_")
        if not is_whole:
            raise self.damaged()

    def find_number(self, key: str, after: str = "") -> float | None:
        """Return the first number of this key, whether the file is MTL text, XML or JSON."""
        text = self.text.partition(after)[2] if after else self.text
        if not (found := re.search(rf'(?<![A-Z_/]){key}"?(?:\s*[=:]|(?: [^<>]*)?>)\s*"?', text)):
            return None
        with suppress(ValueError):
            word = re.split(r'[\s",<}]', text[found.end() : found.end() + 40])[0]
            if math.isfinite(number := float(word)):
                return number
        raise self.damaged()

    def damaged(self) -> UsageError:
        """Return the error for a file that lacks what it must hold."""
        return UsageError(f"{self.name}: its scale or offset is damaged or missing; copy it again")


def scale_sentinel(
    codes: list[str], metadata: Metadata, names: str, floor: float, is_original: bool
) -> Scaling:
    """Find the scaling of Sentinel-2 bands. `floor` is the darkest band's first percentile.

    Copies in GeoTIFF may have had the offset taken off already, whatever their metadata says. Only
    ESA's own JPEG 2000 files, `is_original`, are taken at their word.
    """
    scale, count = 10_000.0, len(codes)
    baseline = re.search(r"_N(\d{4})_", names)
    day = re.search(r"(20\d{6})T\d{6}", names)
    if metadata.text:
        found = metadata.find_number("(?:BOA_|L2A_BOA_)?QUANTIFICATION_VALUE")
        if not found or found < 0:
            raise metadata.damaged()
        scale, basis = found, f"from {metadata.name}"
        offsets = [_find_sentinel_offset(metadata, code) for code in codes]
    elif baseline:
        basis = f"from baseline {baseline[1][:2]}.{baseline[1][2:]} in the name"
        offsets = [-SENTINEL_OFFSET * float(baseline[1] >= "0400")] * count
    elif is_original and day and day[1] >= _FIRST_DAY_WITH_OFFSET:
        basis, offsets = "from the date in the name", [-float(SENTINEL_OFFSET)] * count
    else:
        basis = f"as the darkest values are near {floor:.0f}"
        offsets = [-SENTINEL_OFFSET * float(floor >= _MIN_FLOOR_WITH_OFFSET)] * count
    is_assumed = not metadata.text
    if any(offsets) and not is_original and floor < _MAX_FLOOR_WITHOUT_OFFSET:
        basis = f"as values near {floor:.0f} show that it was taken off already"
        offsets, is_assumed = [0.0] * count, True
    basis = f"scale 1/{scale:g} and offset {offsets[0] + 0:g}, {basis}"
    return Scaling([(1 / scale, offset / scale) for offset in offsets], basis, is_assumed)


def _find_sentinel_offset(metadata: Metadata, code: str) -> float:
    if "ADD_OFFSET" not in metadata.text:
        return 0.0
    number = _SENTINEL_BAND_IDS.index(code)
    if (offset := metadata.find_number(f'(?:BOA|RADIO)_ADD_OFFSET band_id="{number}')) is None:
        raise metadata.damaged()
    return offset


def scale_landsat(sensor: Sensor, codes: list[str], metadata: Metadata, names: str) -> Scaling:
    """Find the scaling of Landsat bands: to the surface's reflectance, or at Level 1 the sky's."""
    is_level_1 = bool(re.search(r"_L1(TP|GT|GS)_", names.upper())) and "_SR_" not in names.upper()
    if not metadata.text:
        if is_level_1 and sensor is LANDSAT_TM:
            raise UsageError(
                f"{names}: each band of Level 1 has its own gain; put the scene's "
                "MTL file beside the bands"
            )
        scale, offset = _OLI_LEVEL_1 if is_level_1 else _LANDSAT_LEVEL_2
        basis = f"scale {scale:g} and offset {offset:g}, as in all of Collection 2 Level "
        basis += "1, with the sun overhead" if is_level_1 else "2"
        return Scaling([(scale, offset)] * len(codes), basis, is_assumed=True)
    # A Level 2 file repeats the factors of Level 1, under the same keys.
    group, sun = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", 1.0
    if is_level_1 or not ("LEVEL2" in metadata.text or "_L2S" in names.upper()):
        group = "RADIOMETRIC_RESCALING"
        sun = math.sin(math.radians(metadata.find_number("SUN_ELEVATION") or 0))
    if "LEVEL1_RADIOMETRIC" not in metadata.text:
        group = ""
    factors = []
    for code in codes:
        gain, bias = (
            metadata.find_number(f"REFLECTANCE_{kind}_BAND_{code[1:]}", group)
            for kind in ("MULT", "ADD")
        )
        if not gain or bias is None or sun <= 0:
            raise metadata.damaged()
        factors.append((gain / sun, bias / sun))
    return Scaling(factors, f"scale and offset from {metadata.name}")


def find_floor(samples: list[Floats]) -> float:
    """Return the darkest band's first percentile, from samples of each band's stored values."""
    return min((float(np.percentile(band, 1)) for band in samples if band.size), default=0.0)
