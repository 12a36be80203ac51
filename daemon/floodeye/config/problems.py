"""What is wrong with a configuration, and the error that reports all of it."""

from collections.abc import Iterable
from dataclasses import dataclass

from floodeye.errors import ConfigError

MOST_LISTED = 100


@dataclass(frozen=True)
class Problem:
    key: str
    message: str

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


def config_error(origin: object, problems: Iterable[Problem | str]) -> ConfigError:
    """One error for all `problems`, a line each, under the name of the file they are in."""
    lines = list(dict.fromkeys(map(str, problems)))
    heading = f"{origin} has {len(lines)} error{'s' if len(lines) > 1 else ''}:"
    if len(lines) > MOST_LISTED:
        lines[MOST_LISTED:] = [f"and {len(lines) - MOST_LISTED} more"]
    return ConfigError("\n  ".join([heading, *lines]))
