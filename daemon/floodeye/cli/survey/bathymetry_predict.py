"""`floodeye survey bathymetry predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from floodeye.cli.survey.bathymetry_options import (
    SourceArgument,
    WaterOption,
    finite,
    is_flight,
    refuse,
    show,
)
from floodeye.cli.survey.options import BandsOption, JsonOption, OutOption, make_out, track
from floodeye.errors import UsageError
from floodeye.survey.extras import require

if TYPE_CHECKING:
    from floodeye.survey.bathymetry.model import Model


def predict(
    source: SourceArgument,
    model: Annotated[Path, typer.Option(metavar="FILE", help="The model.npz that train wrote.")],
    out: OutOption,
    bands: BandsOption = None,
    water: WaterOption = None,
    water_level: Annotated[
        float | None,
        typer.Option(
            metavar="METRES", callback=finite, help="Also write bed.tif, for `survey storage`."
        ),
    ] = None,
    cell_m: Annotated[
        float | None,
        typer.Option(min=0.01, callback=finite, help="For a flight: the cell of the merged bed."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Map the depth of an orthoimage, or make a point cloud of the bed from oriented frames."""
    require("bathymetry")
    from floodeye.survey.bathymetry.mapping import map_depths
    from floodeye.survey.bathymetry.modelfile import load_model
    from floodeye.survey.bathymetry.surface import open_surface
    from floodeye.survey.raster import open_raster

    if is_flight(source):
        refuse("a flight's own file says this", bands=bands, water=water, water_level=water_level)
        show(_cloud(source, load_model(model), out, cell_m), as_json)
        return
    refuse("an orthoimage keeps its own pixels", cell_m=cell_m)
    trained = load_model(model)
    with open_raster(source, bands) as raster, open_surface(raster, water) as surface:
        make_out(out)
        report = map_depths(trained, surface, out, water_level, track)
    show({"depth": str(out / "depth.tif")} | report, as_json)


def _cloud(flight: Path, model: "Model", out: Path, cell_m: float | None) -> dict[str, Any]:
    from floodeye.survey.bathymetry.frames.predicting import predict_cloud

    if model.card.quantity != "slant":
        raise UsageError("--model: it was trained on an orthoimage; train one on oriented frames")
    make_out(out)
    names = model.card.band_names
    return predict_cloud(flight, out, names, lambda bands, _: model.predict(bands), cell_m, track)
