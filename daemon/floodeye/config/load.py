"""Read a station file."""

from pathlib import Path
from typing import Any

from floodeye.config.model import Config
from floodeye.config.parse import parse_config
from floodeye.config.syntax import parse_toml
from floodeye.errors import ConfigError, UsageError
from floodeye.textfiles import read_text

LIMIT_BYTES = 1_000_000


def load_config(path: Path, daemon: bool = False) -> Config:
    """The station file at `path`. With `daemon`, what `floodeye run` needs is required too.

    Raises one ConfigError that lists every problem.
    """
    return parse_config(read_station_file(path), path.absolute().parent, daemon, origin=path)


def read_station_file(path: Path) -> dict[str, Any]:
    """The file's data, not yet validated."""
    try:
        text = read_text(path, LIMIT_BYTES)
    except UsageError as error:
        raise ConfigError(str(error)) from None
    return parse_toml(text, path)
