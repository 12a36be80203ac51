"""Options that the calibration commands share."""

from pathlib import Path
from typing import Annotated

import typer

OutOption = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The calibration to write, as JSON.")
]
GaugeZeroOption = Annotated[
    float | None,
    typer.Option(
        "--gauge-zero", metavar="M", min=-1e5, max=1e5, help="The surveyed height of level 0."
    ),
]
