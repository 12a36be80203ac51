"""What the commands share: `--config`, lengths, logging and the progress bar.

Logs and progress go to stderr, so that stdout holds only results.
"""

import logging
import math
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from floodeye.units import parse_length

if TYPE_CHECKING:
    from rich.progress import Progress

FromOption = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="The first date or time, as 2025-07-04."),
]
ToOption = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="The last date or time, included.")
]
ConfigOption = Annotated[
    Path, typer.Option("--config", metavar="FILE", help="The station file.", show_default=False)
]


def length_option(
    help_text: str, *names: str, min_m: float = -math.inf, max_m: float = math.inf
) -> Any:
    """Declare an option that takes metres, or a length with its unit, such as `3ft`."""

    def convert(text: str | float) -> float:
        try:
            value_m = _read_length(str(text))
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        if not min_m <= value_m <= max_m:
            limit = f"under {min_m:g}" if value_m < min_m else f"over {max_m:g}"
            raise typer.BadParameter(f"{value_m:g} m is {limit} m")
        return value_m

    help_text += " Metres, or with a unit: 3ft."
    return typer.Option(*names, metavar="LENGTH", parser=convert, help=help_text)


def parse_coordinates(text: str) -> list[float]:
    """Return a list such as `2.5,20` or `8 ft, 65 ft` in metres. Raises ValueError."""
    joined = re.sub(r"(?<=\d)\s+(?=[^\W\d])", "", text)
    return [_read_length(word) for word in re.findall(r"[^\s,;()\[\]]+", joined)]


def _read_length(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value_m := float(text)):
            return value_m
    return parse_length(text)


class _CurrentStderr:
    """Whatever `sys.stderr` is now. A progress bar replaces it, to keep lines above the bar."""

    def write(self, text: str) -> int:
        return sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def log_to_stderr() -> None:
    """Log floodeye's messages from INFO up, and its libraries' warnings, with times in UTC."""
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler(_CurrentStderr())
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("floodeye").setLevel(logging.INFO)


def progress_bar() -> "Progress":
    """Make a progress bar on stderr, which shows only on a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    return Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # keeps rows above the bar; a pipe gets them direct
        disable=not sys.stderr.isatty(),
    )
