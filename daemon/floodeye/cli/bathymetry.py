"""`floodeye survey bathymetry`: prepare a training set, train a depth model, and predict."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from floodeye.cli.common import length_option
from floodeye.cli.survey import BandsOption, CloudMaskOption, JsonOption, OutOption, show_progress
from floodeye.errors import UsageError
from floodeye.files import make_output_folder
from floodeye.survey import require
from floodeye.survey.bathymetry import Holdout, NetworkShape, TrainingSchedule

if TYPE_CHECKING:
    from floodeye.survey.bathymetry.training import Predictions


SourceArgument = Annotated[
    Path,
    typer.Argument(
        metavar="IMAGE|FLIGHT",
        help="An orthoimage, a Sentinel-2 or Landsat product, or a TOML file of oriented frames.",
    ),
]
WaterOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The water, as a mask or GeoJSON polygons. Without it: where NIR is below green.",
    ),
]

_SHAPE, _SCHEDULE = NetworkShape(), TrainingSchedule()  # for their defaults
_SET_BY_FLIGHT = "a flight's own file says this"

bathymetry = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Learn depth from the colour of clear water, on your own soundings or bed model.",
)


def _check_finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("give a number")
    return value


@bathymetry.command()
def prepare(
    source: SourceArgument,
    out: OutOption,
    soundings: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="For an orthoimage: x, y, depth and perhaps split."),
    ] = None,
    bands: BandsOption = None,
    water: WaterOption = None,
    cloud_mask: CloudMaskOption = True,
    water_level: Annotated[
        float | None,
        length_option("The water level, if the soundings are heights of the bed."),
    ] = None,
    test_area: Annotated[
        Path | None, typer.Option(metavar="GEOJSON", help="Polygons to hold back for testing.")
    ] = None,
    test_share: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=0.9,
            callback=_check_finite,
            help=f"The share held back in blocks.  [default: {Holdout().share}]",
        ),
    ] = None,
    block_m: Annotated[
        float | None,
        length_option("A test block's side.", min_m=0.1, max_m=1e6),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Make a training set from an image and known depths, with separate test areas."""
    require("survey")
    from floodeye.survey.bathymetry.frames import prepare_frames
    from floodeye.survey.bathymetry.prepare import open_orthoimage, prepare_ortho, read_soundings

    if test_area:
        _refuse_options("--test-area replaces the blocks", test_share=test_share, block_m=block_m)
    holdout = Holdout(test_area, test_share, block_m)
    if _is_flight(source):
        _refuse_options(
            _SET_BY_FLIGHT, soundings=soundings, bands=bands, water=water, water_level=water_level
        )
        make_output_folder("--out", out)
        report = prepare_frames(source, holdout, out, show_progress)
    elif soundings is None:
        raise UsageError("--soundings: an orthoimage needs a table of x, y and depth")
    else:
        with open_orthoimage(source, bands, water, cloud_mask) as image:
            depths = read_soundings(soundings, image.raster.grid, water_level)
            make_output_folder("--out", out)
            report = prepare_ortho(image, depths, holdout, out, show_progress)
    _print_report(report, as_json)


@bathymetry.command()
def train(
    folder: Annotated[Path, typer.Argument(metavar="SET", help="The folder that prepare wrote.")],
    out: OutOption,
    fine_tune: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Start from this model's weights.")
    ] = None,
    use_bands: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Train on only these of the set's bands.")
    ] = None,
    width: Annotated[
        int | None,
        typer.Option(min=2, max=128, help=f"Channels at full size.  [default: {_SHAPE.width}]"),
    ] = None,
    levels: Annotated[
        int | None,
        typer.Option(min=1, max=4, help=f"Halvings of the picture.  [default: {_SHAPE.levels}]"),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=1, help="Batches to learn from.  [default: 300 to 2000, by the data]"),
    ] = None,
    patch_px: Annotated[
        int, typer.Option(min=8, max=512, help="A training patch's side.")
    ] = _SCHEDULE.patch_px,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="The same seed repeats a run.")] = 0,
    score_to_m: Annotated[
        float | None,
        length_option("Score no test depth beyond this.", min_m=0),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Train a U-Net, and score it beside a log-ratio regression on the test areas."""
    require("bathymetry")
    from floodeye.survey.bathymetry.dataset import read_training_set
    from floodeye.survey.bathymetry.model import load_model, save_model
    from floodeye.survey.bathymetry.training import predict_test_points, train_model
    from floodeye.survey.outputs import write_json
    from floodeye.survey.raster import normalise_band_name

    if fine_tune:
        reason = "--fine-tune keeps the model's"
        _refuse_options(reason, width=width, levels=levels, use_bands=use_bands)
    data = read_training_set(folder)
    if use_bands is not None:
        if not (names := use_bands.replace(",", " ").split()):
            raise UsageError(f"--use-bands: name some of {', '.join(data.band_names)}")
        data = data.select_bands(dict.fromkeys(map(normalise_band_name, names)))
    shape = NetworkShape(width=width or _SHAPE.width, levels=levels or _SHAPE.levels)
    start = load_model(fine_tune) if fine_tune else shape
    make_output_folder("--out", out)
    schedule = TrainingSchedule(steps=steps, patch_px=patch_px, seed=seed)
    model = train_model(data, start, schedule, show_progress)
    save_model(model, out / "model.npz")

    report = {"model": str(out / "model.npz"), "bands": model.card.band_names, "seed": seed}
    predictions = predict_test_points(model, data)
    if score_to_m is not None:
        predictions = predictions.limit_depth(score_to_m)
        report["scored_to_m"] = score_to_m
    report |= _report_errors(predictions, data.quantity, out / "errors.png")
    write_json(out / "report.json", report)
    _print_report(report, as_json)


def _report_errors(predictions: "Predictions", quantity: str, picture: Path) -> dict[str, Any]:
    from floodeye.survey.bathymetry.training import draw_errors

    scores = predictions.score()
    picture.unlink(missing_ok=True)  # it would be an earlier model's
    if not scores:
        typer.echo("Nothing was held back for testing: the model's error is unknown.", err=True)
    else:
        draw_errors(predictions, quantity, picture)
        if scores["unet"].rmse_m > scores["log_ratio"].rmse_m:
            typer.echo("The log ratio did better: use it, or train with more --steps.", err=True)
    return {name: asdict(score) for name, score in scores.items()}


@bathymetry.command()
def predict(
    source: SourceArgument,
    model: Annotated[Path, typer.Option(metavar="FILE", help="The model.npz that train wrote.")],
    out: OutOption,
    bands: BandsOption = None,
    water: WaterOption = None,
    cloud_mask: CloudMaskOption = True,
    water_level: Annotated[
        float | None,
        length_option("The water level: also write bed.tif, for `survey storage`."),
    ] = None,
    cell_m: Annotated[
        float | None,
        length_option("For a flight: the cell of the merged bed.", min_m=0.01),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Map the depth of an orthoimage, or make a point cloud of the bed from oriented frames."""
    require("bathymetry")
    from floodeye.survey.bathymetry.cloud import predict_cloud
    from floodeye.survey.bathymetry.mapping import map_depths
    from floodeye.survey.bathymetry.model import load_model
    from floodeye.survey.bathymetry.prepare import open_orthoimage

    if _is_flight(source):
        _refuse_options(_SET_BY_FLIGHT, bands=bands, water=water, water_level=water_level)
        trained = load_model(model)
        if trained.card.quantity != "slant":
            raise UsageError(
                "--model: it was trained on an orthoimage; train one on oriented frames"
            )
        make_output_folder("--out", out)
        names = trained.card.band_names
        report = predict_cloud(source, out, names, trained.predict, cell_m, show_progress)
    else:
        _refuse_options("an orthoimage keeps its own pixels", cell_m=cell_m)
        trained = load_model(model)
        # A model of bands called B2, B3 and so on has learnt a file's values as they are stored.
        alone = any(re.fullmatch(r"(sr)?b\d+a?", name) for name in trained.card.band_names)
        with open_orthoimage(source, bands, water, cloud_mask, alone) as image:
            make_output_folder("--out", out)
            report = map_depths(trained, image, out, water_level, show_progress)
    _print_report(report, as_json)


def _is_flight(source: Path) -> bool:
    return source.suffix.casefold() == ".toml"


def _refuse_options(reason: str, **options: object) -> None:
    """Raise a UsageError for any of these options that was given, since it would be ignored."""
    for name, value in options.items():
        if value is not None:
            raise UsageError(f"--{name.replace('_', '-')}: {reason}; leave it out")


def _print_report(report: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(report, indent=2))
        return
    for key, value in report.items():
        typer.echo(f"{key.replace('_', ' ')}: {_format_value(value)}")


def _format_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{k.replace('_', ' ')} {_format_value(v)}" for k, v in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
