"""`floodeye survey`: shoreline, texture, land cover and storage. Depth is in `bathymetry`.

Each command calls `require` before it imports a module that needs an extra, and makes its output
folder before the work starts, so that no work is lost.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from floodeye.cli.common import length_option, parse_coordinates, progress_bar
from floodeye.errors import UsageError
from floodeye.files import check_output_folder, make_output_folder
from floodeye.survey import require

T = TypeVar("T")

BandsOption = Annotated[
    str | None,
    typer.Option(
        "--bands",
        metavar="NAMES",
        help="Each band in the file's order, as in blue,green,red,nir; - leaves one out. "
        "Needed unless the file names its bands. For a satellite product: the bands to use.",
        show_default=False,
    ),
]
OutOption = Annotated[
    Path,
    typer.Option("--out", metavar="FOLDER", help="Where the results go.", show_default=False),
]
CloudMaskOption = Annotated[
    bool, typer.Option(help="Leave out what a satellite product's own mask calls cloud.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the report as JSON.")]

_SCENE_NOTES = {"shore": "", "no_water": " (no water)", "only_water": " (only water)"}
_STOP_REASONS = {
    "spill": "the spill level",
    "edge": "where the water reaches the edge of the data; the lake may hold more",
    "water_level": "the water level of the survey; depths say nothing of the banks above",
    "top": "as --top-m asks",
}

survey = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Map a site from above: shoreline, land cover, depth and storage.",
)


def show_progress(steps: Sequence[T], description: str, /) -> Iterator[T]:
    """Yield the steps, and draw a progress bar if stderr is a terminal."""
    with progress_bar() as bar:
        yield from bar.track(steps, description=description)


@survey.command()
def shoreline(
    image: Annotated[
        Path, typer.Argument(help="An image with a nir band, or a Sentinel-2 or Landsat product.")
    ],
    out: OutOption,
    later: Annotated[
        Path | None, typer.Argument(help="The same place at a later date.", show_default=False)
    ] = None,
    bands: BandsOption = None,
    later_bands: Annotated[
        str | None, typer.Option(metavar="NAMES", help="LATER's bands, if not as --bands.")
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(metavar="MASK", help="Score IMAGE against this GeoTIFF: 1 water, 0 land."),
    ] = None,
    index: Annotated[
        str | None,
        typer.Option(
            metavar="ndwi|mndwi|nir",
            help="The index that tells water from land; else mndwi if there is a swir band and no "
            "--threshold, or ndwi.",
        ),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="Use this threshold of the index, not the scene's own.")
    ] = None,
    merge: Annotated[bool, typer.Option(help="Merge segments that no edge separates.")] = True,
    cloud_mask: CloudMaskOption = True,
    as_json: JsonOption = False,
) -> None:
    """Map the water and its shoreline; with two dates, the land gained and lost."""
    require("survey")
    from floodeye.survey.raster import open_raster
    from floodeye.survey.shoreline.detection import ShorelineSettings
    from floodeye.survey.shoreline.pixels import WaterIndex
    from floodeye.survey.shoreline.results import RASTER_FILES, check_inputs, survey_shoreline

    _check_threshold((index or "ndwi").lower(), threshold)
    check_output_folder("--out", out, filter(None, (image, later, reference)), RASTER_FILES)
    settings = ShorelineSettings(WaterIndex(index.lower()) if index else None, threshold, merge)
    with ExitStack() as files:
        first, second = files.enter_context(open_raster(image, bands, cloud_mask=cloud_mask)), None
        if later:
            opened = open_raster(later, later_bands or bands, cloud_mask=cloud_mask)
            second = files.enter_context(opened)
        truth = files.enter_context(open_raster(reference)) if reference else None
        check_inputs(first, second, truth, settings.choose_index(*filter(None, (first, second))))
        make_output_folder("--out", out)
        report = survey_shoreline(first, second, truth, out, settings, show_progress)
    typer.echo(json.dumps(report) if as_json else "\n".join(_describe_shoreline(report, out)))


def _check_threshold(index: str, threshold: float | None) -> None:
    if index not in ("ndwi", "mndwi", "nir"):
        raise UsageError("--index: give ndwi, mndwi or nir")
    if threshold is not None and index != "nir" and not -1 < threshold < 1:
        raise UsageError(
            f"--threshold: {index.upper()} lies between -1 and 1; for NIR, add --index nir"
        )
    if threshold is not None and not math.isfinite(threshold):
        raise UsageError("--threshold: give a number")


def _describe_shoreline(report: Mapping[str, Any], out: Path) -> Iterator[str]:
    for date in filter(None, (report, report.get("later"))):
        length = "m" if "shoreline_m" in date else "px"
        yield (
            f"{date['image']}: water {_shoreline_area(date, 'water')}, land "
            f"{_shoreline_area(date, 'land')}, shoreline {date[f'shoreline_{length}']:,.0f} "
            f"{length}{_SCENE_NOTES[date['scene']]}"
        )
        if date.get("cloud_share"):
            yield f"Cloud hides {date['cloud_share']:.0%} of it, where any water is not counted."
        if date["uncertain"]:
            low, high = date["water_share_range"]
            yield f"Uncertain: {low:.1%} to {high:.1%} of it may be water."
    if scores := report.get("reference"):
        shown = (f"{k} {'none' if v is None else format(v, '.3f')}" for k, v in scores.items())
        yield f"Against the reference: {', '.join(shown)}"
    if change := report.get("change"):
        yield (
            f"Land gained {_shoreline_area(change, 'land_gained')}, "
            f"lost {_shoreline_area(change, 'land_lost')}, "
            f"of {_shoreline_area(change, 'compared')} compared"
        )
    yield f"Results: {out}"


def _shoreline_area(report: Mapping[str, Any], name: str) -> str:
    if f"{name}_px" in report:
        return f"{report[f'{name}_px']:,.0f} px"
    return f"{_hectares(report[f'{name}_m2'])} ha"


def _hectares(area_m2: float) -> str:
    return f"{area_m2 / 10_000:,.2f}"


@survey.command()
def texture(
    images: Annotated[
        list[Path],
        typer.Argument(metavar="IMAGE...", help="PNG, JPEG, TIFF, GeoTIFF or a satellite product."),
    ],
    bands: BandsOption = None,
    levels: Annotated[
        int | None,
        typer.Option(min=2, max=256, metavar="N", help="Grey levels; else 8-bit values, or 64."),
    ] = None,
    span: Annotated[
        str | None,
        typer.Option(
            "--range", metavar="LOW,HIGH", help="The values that the levels span; else the image's."
        ),
    ] = None,
    distance: Annotated[
        int, typer.Option(min=1, max=10, metavar="PX", help="How far neighbours reach.")
    ] = 1,
    mask: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Count only where this is above 0.")
    ] = None,
    complete: Annotated[
        bool, typer.Option("--complete", help="Count only pixels that have every neighbour.")
    ] = False,
    window: Annotated[
        int | None, typer.Option(min=3, max=99, metavar="PX", help="Map windows of this side too.")
    ] = None,
    step: Annotated[
        int | None, typer.Option(min=1, metavar="PX", help="The step between windows; else 1.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where the maps go.")] = None,
    cloud_mask: CloudMaskOption = True,
    as_json: JsonOption = False,
) -> None:
    """Measure coarseness, contrast, busyness, complexity and strength (NGTDM)."""
    from floodeye.survey.ngtdm import Neighbourhood, compute_features
    from floodeye.survey.texture import (
        CellLayout,
        apply_mask,
        compute_image_ngtdm,
        open_grey,
        quantise_image,
        write_texture_maps,
    )

    around, value_range = Neighbourhood(distance, complete), _parse_range(span)
    if window or step or out:
        _prepare_maps(images, window, step or 1, distance, out)
    for path in images:
        with ExitStack() as files:
            image = files.enter_context(open_grey(path, bands, cloud_mask))
            if mask:
                image = apply_mask(image, files.enter_context(open_grey(mask)))
            image = quantise_image(image, levels, value_range)
            features = compute_features(compute_image_ngtdm(image, around, show_progress))
            if window and out:
                maps, layout = out / f"{path.stem}_texture.tif", CellLayout(window, step or 1)
                write_texture_maps(maps, image, around, layout, show_progress)
        text = f"{path}: " + ", ".join(f"{name} {value:.4g}" for name, value in features.items())
        report = {"source": str(path), **features, **image.cloud_report}
        print(json.dumps(report) if as_json else text, flush=True)


def _parse_range(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise UsageError(f"--range {text!r} is not a range; write it as LOW,HIGH, such as 0,3000")
    return low, high


def _prepare_maps(
    images: list[Path], window: int | None, step: int, distance: int, out: Path | None
) -> None:
    if not (window and out):
        raise UsageError("maps need both --window and --out, as in --window 9 --out maps")
    if window <= 2 * distance or window < step:
        raise UsageError("--window must be over twice --distance, and no less than --step")
    if len({image.stem for image in images}) < len(images):
        raise UsageError("two images share a name, and so would their maps; map them separately")
    require("survey")
    make_output_folder("--out", out)


@survey.command()
def landcover(
    image: Annotated[
        Path, typer.Argument(metavar="IMAGE", help="A GeoTIFF, a satellite product or a picture.")
    ],
    labels: Annotated[
        Path, typer.Option(metavar="GEOJSON", help="A few polygons of each class, well apart.")
    ],
    out: OutOption,
    bands: BandsOption = None,
    attribute: Annotated[
        str, typer.Option(metavar="NAME", help="The attribute that holds a polygon's class.")
    ] = "class",
    window: Annotated[
        int, typer.Option(min=5, max=99, metavar="PX", help="The side of the texture window.")
    ] = 9,
    glcm: Annotated[bool, typer.Option("--glcm", help="Add co-occurrence features.")] = False,
    colour: Annotated[bool, typer.Option("--colour", help="Add each band's value.")] = False,
    flood: Annotated[
        Path | None, typer.Option(metavar="MASK", help="A GeoTIFF: 1 water, 0 land.")
    ] = None,
    cloud_mask: CloudMaskOption = True,
    as_json: JsonOption = False,
) -> None:
    """Classify water, forest, field and urban land by texture, from labelled polygons."""
    require("survey")
    from floodeye.survey.classifier import CellRaster, FeatureSet
    from floodeye.survey.landcover import PREVIEW_FILE, FloodMask, map_land_cover, read_labels
    from floodeye.survey.raster import open_raster

    with ExitStack() as files:
        raster = files.enter_context(open_raster(image, bands, cloud_mask=cloud_mask, alone=True))
        polygons = read_labels(labels, raster.grid.crs, attribute, raster.grid.in_pixels)
        water = FloodMask(files.enter_context(open_raster(flood)), raster.grid) if flood else None
        scene = CellRaster(raster, FeatureSet(window, glcm, colour))
        make_output_folder("--out", out)
        report = map_land_cover(scene, polygons, water, out, show_progress)
    print(json.dumps(report) if as_json else _describe_land_cover(report, out / PREVIEW_FILE))


def _describe_land_cover(report: dict[str, Any], preview: Path) -> str:
    accuracy, names = report["accuracy"], list(report["classes"])
    rows = list(report["classes"].items())
    if any(report["unclassified"].values()):
        rows.append(("no data", report["unclassified"]))
    keys = list(report["unclassified"])
    headings = [key.replace("_m2", " ha").replace("_px", " px") for key in keys]
    show = _hectares if "area_m2" in keys else "{:,.0f}".format
    areas = [[name, *(show(row[key]) for key in keys)] for name, row in rows]
    confusion = [
        [name, *map(str, row), *(_percent(accuracy[key][name]) for key in ("recall", "precision"))]
        for name, row in zip(names, accuracy["confusion"], strict=True)
    ]
    return (
        f"{_format_table([['class', *headings], *areas])}\n\n"
        f"accuracy on {accuracy['blocks']} blocks, each left out of training in turn: "
        f"{_percent(accuracy['overall'])} of {accuracy['cells']:,} cells\n"
        f"{_format_table([['labelled / found', *names, 'recall', 'precision'], *confusion])}\n"
        f"see {preview}"
    )


def _percent(share: float | None) -> str:
    return "untested" if share is None else f"{share:.1%}"


def _format_table(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )


@survey.command()
def storage(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="The bed: a GeoTIFF, or XYZ, CSV or PLY points.")
    ],
    out: OutOption,
    water_level_m: Annotated[
        float | None, length_option("The model holds depths below this level, not elevations.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="X,Y", help="A point in the lake. Without it: the deepest basin."),
    ] = None,
    top_m: Annotated[float | None, length_option("End the table at this level.")] = None,
    step_m: Annotated[float, length_option("The step between the table's levels.")] = 0.05,
    cell_m: Annotated[
        float | None,
        length_option("The cell size for points (else four points a cell), or of a plain picture."),
    ] = None,
    islands: Annotated[
        bool, typer.Option("--islands", help="Holes in the model are land, not gaps to fill.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Turn a bed model into a table of level, area and volume, for a gauge's basin."""
    require("survey")
    from floodeye.survey.storage import TABLE_FILE, StorageSettings, survey_storage

    _check_metres("--water-level-m", water_level_m, -9000)
    _check_metres("--top-m", top_m, -9000)
    _check_metres("--step-m", step_m, 0.001)
    _check_metres("--cell-m", cell_m, 0.001)
    settings = StorageSettings(
        water_level_m=water_level_m,
        at=None if at is None else _parse_point(at),
        top_m=top_m,
        step_m=step_m,
        cell_m=cell_m,
        islands=islands,
    )
    check_output_folder("--out", out, [model], [TABLE_FILE])
    make_output_folder("--out", out)
    report = survey_storage(model, out, settings, show_progress)
    print(json.dumps(report) if as_json else "\n".join(_describe_storage(report, out)))


def _check_metres(option: str, value_m: float | None, min_m: float) -> None:
    if value_m is not None and not min_m <= value_m <= 9000:
        raise UsageError(f"{option} must be from {min_m:g} to 9000 m")


def _parse_point(text: str) -> tuple[float, float]:
    try:
        x, y = parse_coordinates(text)
    except ValueError:
        raise UsageError(
            "--at: give X,Y in metres, with decimal points, as in 500120.5,4100300"
        ) from None
    return x, y


def _describe_storage(report: dict[str, Any], out: Path) -> Iterator[str]:
    x, y = report["bottom_at"]
    area, volume = ("px", "px_m") if "area_px" in report else ("m2", "m3")
    area_top, volume_top = report[f"area_{area}"], report[f"volume_{volume}"]
    unit = volume.replace("_", " ")
    yield f"The basin's bottom is at {report['bottom_m']:.3f} m, at {x:.10g},{y:.10g}."
    yield f"The table stops at {report['top_m']:.3f} m, {_STOP_REASONS[report['stop']]}."
    yield f"There it covers {area_top:,.0f} {area} and holds {volume_top:,.0f} {unit}."
    if report["holes"] == "islands":
        yield "Holes in the model count as land."
    elif filled := report[f"filled_{area}"]:
        share = filled / area_top
        yield f"Holes make {share:.1%} of that area, and were filled from their rims."
    else:
        yield "The model has no holes under that water."
    if depth_m := report["shore_depth_m"]:
        yield f"The depths end in {depth_m:.2f} m of water on average; beyond, none is counted."
    for hollow in report["hollows"]:
        yield (
            f"At {hollow['level_m']:.3f} m a hollow of {hollow[f'volume_{volume}']:,.0f} {unit} "
            "joins; if it lies beyond the dam, give a lower --top-m."
        )
    yield f"Wrote storage.csv, storage.json and storage.png in {out}."
