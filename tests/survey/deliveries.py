"""One small scene, written as the missions and their mirrors deliver it."""

import json
import warnings

import numpy as np
import rasterio

SIDE, TILE = 36, "T32UNU_20230601T101559"
NAMES = ("blue", "green", "red", "nir", "swir")
_ROWS, _COLUMNS = np.indices((SIDE, SIDE))
WATER = _COLUMNS < 18
CLOUD = _ROWS < 12
FILL = _ROWS >= 30
CLEAR = ~CLOUD & ~FILL
# Atmospheric correction leaves the water's SWIR below zero.
REFLECTANCE = np.where(
    WATER,
    np.array([0.04, 0.06, 0.03, 0.01, -0.005])[:, None, None],
    np.array([0.03, 0.07, 0.05, 0.35, 0.2])[:, None, None],
)
# Shadow, two kinds of cloud and cirrus; then every class that is not cloud, whatever the ground.
SCL = np.select(
    [CLOUD, FILL],
    [np.array([3, 8, 9, 10, 9, 9])[_COLUMNS // 6], 0],
    np.array([2, 4, 5, 6, 7, 11])[_COLUMNS // 6],
)
QA_PIXEL = np.select([CLOUD, FILL], [2 << _COLUMNS // 9, 1], 32 << _COLUMNS // 12)


def write_band(path, values, step=1, dtype="uint16", names=None, west=500_000):
    """Write every `step`th pixel as GeoTIFF or JPEG 2000. With `west` None, it has no position."""
    values = np.reshape(values, (-1, *np.shape(values)[-2:]))[:, ::step, ::step]
    profile = dict(zip(("count", "height", "width"), values.shape, strict=True))
    if west is not None:
        place = rasterio.Affine(10 * step, 0, west, 0, -10 * step, 5_300_000)
        profile |= {"crs": "EPSG:32632", "transform": place}
    if path.suffix == ".jp2":
        profile |= {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
        profile |= {"blockxsize": 32, "blockysize": 32}
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", dtype=dtype, **profile) as file,
    ):
        file.write(values.astype(dtype))
        if names:
            file.descriptions = names
    return path


def stored(scale=1e-4, offset=-0.1):
    """Return the five bands as a product stores them."""
    return np.where(FILL, 0, np.rint((REFLECTANCE - offset) / scale).clip(1))


def sentinel_metadata(level="2A", offset=-1000, scale=10_000):
    kind, prefix = ("BOA", "BOA_") if level == "2A" else ("RADIO", "")
    # Bands that are not read have another offset, so that a wrong band_id shows.
    offsets = [offset if n in (1, 2, 3, 7, 8, 11) else -5 for n in range(13)] if offset else []
    return "".join(
        [
            '<?xml version="1.0"?>',
            f'<n1:Level-{level}_User_Product xmlns:n1="n1">',
            "<QUANTIFICATION_VALUES_LIST>",
            '<AOT_QUANTIFICATION_VALUE unit="none">1000.0</AOT_QUANTIFICATION_VALUE>',
            f'<{prefix}QUANTIFICATION_VALUE unit="none">{scale}</{prefix}QUANTIFICATION_VALUE>',
            "</QUANTIFICATION_VALUES_LIST>",
            *(
                f'<{kind}_ADD_OFFSET band_id="{n}">{value}</{kind}_ADD_OFFSET>'
                for n, value in enumerate(offsets)
            ),
            f"</n1:Level-{level}_User_Product>",
        ]
    )


def write_safe(folder, level="2A"):
    """Write a .SAFE tree. Whatever should be passed over holds wrong values."""
    root = folder / f"S2B_MSIL{level}_20230601T101559_N0509_R065_T32UNU_20230601T130000.SAFE"
    images, wrong = root / "GRANULE/L_T32UNU/IMG_DATA", np.full((SIDE, SIDE), 7777)
    for code, values in zip(("B02", "B03", "B04", "B08", "B11"), stored(), strict=True):
        step = 2 if code == "B11" else 1
        name = f"R{step}0m/{TILE}_{code}_{step}0m" if level == "2A" else f"{TILE}_{code}"
        write_band(images / f"{name}.jp2", values, step)
    write_band(images.parent / "QI_DATA/MSK_DETFOO_B02.jp2", wrong)
    classes = [CLOUD & WATER, CLOUD & ~WATER, CLEAR] if level == "1C" else [CLEAR] * 3
    write_band(images.parent / "QI_DATA/MSK_CLASSI_B00.jp2", np.array(classes), 6, "uint8")
    if level == "2A":
        write_band(images / f"R20m/{TILE}_SCL_20m.jp2", SCL, 2, "uint8")
        for code, step in [("B02", 2), ("B8A", 2), ("B11", 6), ("TCI", 1), ("AOT", 1), ("WVP", 1)]:
            write_band(images / f"R{step}0m/{TILE}_{code}_{step}0m.jp2", wrong, step)
    (root / f"MTD_MSIL{level}.xml").write_text(sentinel_metadata(level))
    return root


def write_assets(folder, names="B02 B03 B04 B08 B11 SCL", values=None, suffix=".tif"):
    """Write a file a band, and one for the mask if there is a name for it."""
    mask = QA_PIXEL if "qa" in names else SCL
    layers = [*(stored() if values is None else values), mask]
    for name, layer in zip(names.split(), layers, strict=False):
        write_band(folder / f"{name}{suffix}", layer)
    return folder


def write_landsat(folder, sensor="LC08", level="L2SP", metadata="txt"):
    """Write a Collection 2 scene. With `metadata`, its factors are not the usual ones."""
    scene = f"{sensor}_{level}_017036_20130419_20200913_02_T1"
    numbers = range(2, 7) if sensor[1] == "C" else range(1, 6)

    def factors(gain, bias):
        pairs = [("MULT", gain), ("ADD", bias)]
        return {f"REFLECTANCE_{key}_BAND_{n}": f"{v:E}" for key, v in pairs for n in numbers}

    groups = {"IMAGE_ATTRIBUTES": {"SUN_ELEVATION": "30.0"}}
    if level == "L2SP":
        groups["LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"] = factors(5e-5, -0.3)
        values = stored(5e-5, -0.3) if metadata else stored(2.75e-5, -0.2)
        write_band(folder / f"{scene}_ST_B6.TIF", QA_PIXEL)
    else:
        values = stored(6e-5, -0.24) if metadata else stored(2e-5, -0.1)
    groups["LEVEL1_RADIOMETRIC_RESCALING"] = factors(3e-5, -0.12)
    for number, band in zip(numbers, values, strict=True):
        write_band(folder / f"{scene}_{'SR_' * (level == 'L2SP')}B{number}.TIF", band)
    write_band(folder / f"{scene}_QA_PIXEL.TIF", QA_PIXEL)
    if metadata:
        group, item = {
            "txt": ("GROUP = {0}\n{1}END_GROUP = {0}\n", "  {0} = {1}\n"),
            "xml": ("<{0}>{1}</{0}>", "<{0}>{1}</{0}>"),
        }.get(metadata, ("", ""))
        text = "".join(
            group.format(name, "".join(item.format(*pair) for pair in items.items()))
            for name, items in groups.items()
        )
        text = text and group.format("LANDSAT_METADATA_FILE", text)
        (folder / f"{scene}_MTL.{metadata}").write_text(text or json.dumps(groups))
    return folder
