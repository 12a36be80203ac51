"""`floodeye measure`: readings from recorded footage."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from floodeye.cli.common import ConfigOption, log_to_stderr, progress_bar
from floodeye.errors import FloodeyeError, UsageError

if TYPE_CHECKING:
    from floodeye.archive.measure import Batches, Measurer, Plan, Task
    from floodeye.config.model import Config

    Measure = Callable[[Iterable[Task]], Batches]

log = logging.getLogger(__name__)

_MAX_JOBS = 256
_STDOUT = Path("-")
_OPENCV_NO_MEMORY = ("Insufficient memory", "bad_alloc")
_DEFAULT_PLOT = "hydrograph.png"


class MeasureCommand(TyperCommand):
    """A command whose `--csv` and `--plot` may lack their file, which Typer cannot express."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, with the missing files filled in."""
        return super().parse_args(ctx, list(map(_add_default_file, args, [*args[1:], "--"])))


def _add_default_file(word: str, following: str) -> str:
    if word == "--csv" and following != "-" and not following.lower().endswith(".csv"):
        return f"--csv={_STDOUT}"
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
    resume: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep progress in FILE, and go on from what is in it."),
    ] = None,
    dask: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Measure on this Dask scheduler's workers."),
    ] = None,
) -> None:
    """Read water levels from recorded footage, in time order."""
    from floodeye.archive.measure import Measurer, finish_series
    from floodeye.archive.resume import ProgressFile, settings_digest
    from floodeye.cli.measure_report import MeasureOutputs, write_results
    from floodeye.flow.rating import load_ratings
    from floodeye.level.lakes import load_lakes
    from floodeye.remote.config import load_effective_config

    csv_file = None if csv == _STDOUT else csv
    outputs = MeasureOutputs(
        json=json, csv_to_stdout=csv == _STDOUT, csv_file=csv_file, plot=plot, overlays=overlays
    )
    outputs.check()
    if resume and resume.resolve() in [file.resolve() for file in (csv, plot) if file]:
        raise UsageError(f"--resume: {resume} is also an output; name another file")
    station = load_effective_config(config)
    load_lakes(station.basins)  # a bad table must stop the run before any file is replaced
    load_ratings(station)
    measurer = Measurer(station, with_overlays=overlays is not None)
    with _explain_lack_of_memory(jobs), ExitStack() as stack:
        work = _start_workers(stack, measurer, jobs, dask)
        plan = _list_bursts(stack, station, paths, camera)
        for camera_id in plan.counts:
            measurer.meter(camera_id)  # a bad gauge must stop the run before any file is replaced
        if resume:
            identity = settings_digest(station) + (" overlays" if overlays else "")
            batches = stack.enter_context(closing(ProgressFile(resume, identity))).resume(
                plan, work
            )
        else:
            batches = work(plan)
        with closing(batches), progress_bar() as progress:
            tracked = progress.track(batches, len(plan), description="Measuring")
            summary = write_results(station, finish_series(station, tracked), outputs)
        log.info("%s", summary)


@contextmanager
def _explain_lack_of_memory(jobs: int) -> Iterator[None]:
    """Turn a failed allocation, here or in a worker, into a message that gives the fix."""
    import cv2

    try:
        yield
    except (MemoryError, cv2.error) as error:
        # Only the text of OpenCV's error survives the journey from a worker.
        if isinstance(error, cv2.error) and not any(t in str(error) for t in _OPENCV_NO_MEMORY):
            raise
        fix = "try fewer --jobs" if jobs > 1 else "close other programs, or use a larger machine"
        raise FloodeyeError(
            f"out of memory; {fix}. With --resume FILE, a new run goes on where the last one ended"
        ) from error


def _start_workers(
    stack: ExitStack, measurer: "Measurer", jobs: int, dask: str | None
) -> "Measure":
    from floodeye.archive.workers import connect_cluster, measure_locally, measure_on_cluster

    if dask is None:
        return partial(measure_locally, measurer, jobs=jobs, set_up_logging=log_to_stderr)
    if jobs > 1:
        raise UsageError("--jobs has no effect with --dask; start more workers instead")
    return partial(measure_on_cluster, stack.enter_context(connect_cluster(dask)), measurer)


def _list_bursts(
    stack: ExitStack, config: "Config", roots: list[Path], camera: str | None
) -> "Plan":
    from floodeye.archive.measure import find_footage, open_plan
    from floodeye.cli.measure_report import is_plot

    footage = (path for path in find_footage(config, roots) if not is_plot(path))
    with progress_bar() as progress:
        progress.add_task("Listing files", total=None)
        plan = stack.enter_context(open_plan(config, footage, camera))
    if not plan:
        raise UsageError(f"no JPEG, PNG, TIFF or video files in {', '.join(map(str, roots[:3]))}")
    return plan
