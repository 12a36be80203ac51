"""Read a station file."""

import tomllib
from pathlib import Path

from floodeye.config.model import Config


def load_config(path: Path) -> Config:
    return Config.model_validate(
        tomllib.loads(path.read_text()), context={"folder": path.absolute().parent}
    )
