"""`floodeye measure`: readings from recorded footage."""

import logging
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from floodeye.cli.logs import log_to_stderr
from floodeye.cli.options import ConfigOption
from floodeye.cli.output.targets import STDOUT, Targets, is_plot
from floodeye.errors import UsageError

if TYPE_CHECKING:
    from floodeye.config.model import Config
    from floodeye.measuring.archive_plan import Task

log = logging.getLogger(__name__)

_MAX_JOBS = 256
_DEFAULT_PLOT = "hydrograph.png"


class MeasureCommand(TyperCommand):
    """Lets `--csv` and `--plot` stand without their file, which Typer cannot express."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, list(map(_with_default, args, [*args[1:], "--"])))


def _with_default(word: str, following: str) -> str:
    if word == "--csv" and following != "-" and not following.lower().endswith(".csv"):
        return f"--csv={STDOUT}"
    if word == "--plot" and (following.startswith("-") or Path(following).is_dir()):
        return f"--plot={_DEFAULT_PLOT}"
    return word


def measure(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH", help="Stills, videos or folder trees.")
    ],
    config: ConfigOption,
    json: Annotated[bool, typer.Option("--json", help="Print JSON Lines.")] = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="[FILE.csv]", help="Print CSV, or write it to FILE.csv.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="[FILE]", help=f"Draw a hydrograph: PNG, SVG or PDF. Alone: {_DEFAULT_PLOT}."
        ),
    ] = None,
    overlays: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw each reading on its picture.")
    ] = None,
    jobs: Annotated[
        int, typer.Option(metavar="N", min=1, max=_MAX_JOBS, help="Processes to measure with.")
    ] = 1,
    camera: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The camera, where the files' folder does not tell."),
    ] = None,
) -> None:
    """Read water levels from recorded footage, in time order."""
    from floodeye.config.load import load_config

    targets = Targets(json=json, csv=csv, plot=plot, overlays=overlays)
    targets.check()
    station = load_config(config)
    _measure_tasks(station, _find_tasks(station, paths, camera), targets, jobs)


def _find_tasks(config: "Config", roots: list[Path], camera: str | None) -> "list[Task]":
    from floodeye.cli.output.progress import progress_bar
    from floodeye.measuring.archive_plan import find_footage, plan

    footage = (path for path in find_footage(config, roots) if not is_plot(path))
    with progress_bar() as progress:
        progress.add_task("Listing files", total=None)
        tasks = list(plan(config, footage, camera))
    if not tasks:
        raise UsageError(f"no JPEG, PNG, TIFF or video files in {', '.join(map(str, roots[:3]))}")
    return tasks


def _measure_tasks(config: "Config", tasks: "list[Task]", targets: Targets, jobs: int) -> None:
    from floodeye.cli.output.progress import progress_bar
    from floodeye.cli.output.report import open_report
    from floodeye.measuring.archive import Measurer, numbered
    from floodeye.measuring.archive_pool import measure_all

    measurer = Measurer(config, with_overlays=targets.overlays is not None)
    for camera_id in sorted({task.camera_id for task in tasks}):
        measurer.meter(camera_id)  # a bad gauge must stop the run before any file is replaced
    targets.make_folders()
    batches = measure_all(measurer, tasks, min(jobs, len(tasks)), log_to_stderr)
    with closing(batches), progress_bar() as progress, open_report(config, targets) as report:
        for batch in progress.track(numbered(batches), len(tasks), description="Measuring"):
            for result in batch:
                report.add(result)
    log.info("%s", report.summary())
