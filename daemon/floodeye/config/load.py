"""Read a station file into a `Config`, or report all that is wrong with it at once."""

from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from floodeye.config.alarms import AlarmRule
from floodeye.config.cross_checks import check_daemon_sections, check_references, check_rig_sources
from floodeye.config.errors import (
    ConfigNode,
    Problem,
    explain_error,
    explain_unknown_key,
    get_entry_id,
    make_config_error,
    parse_toml,
)
from floodeye.config.gauges import Basin
from floodeye.config.lengths import convert_lengths
from floodeye.config.model import Config, Station
from floodeye.errors import ConfigError, UsageError
from floodeye.files import read_text
from floodeye.text import nearest, quoted, suggestion

MAX_FILE_BYTES = 1_000_000
_CENTRE_SECTIONS = {"database", "signing", "display", "map", "public", "retention"}

Model = TypeVar("Model", bound=BaseModel)


def load_config(path: Path, daemon: bool = False) -> Config:
    """Read and validate a station file. With `daemon`, require what `floodeye run` needs too.

    Raises one ConfigError that lists every problem.
    """
    return parse_config(read_station_file(path), path.absolute().parent, daemon, origin=path)


def read_station_file(path: Path) -> dict[str, Any]:
    """Return a configuration file's data, not yet validated. Raises ConfigError."""
    try:
        text = read_text(path, MAX_FILE_BYTES)
    except UsageError as error:
        raise ConfigError(str(error)) from None
    return parse_toml(text, path)


def parse_config(
    data: dict[str, Any], folder: Path, daemon: bool = False, origin: object = "The configuration"
) -> Config:
    """Validate a station file's data, whose paths are relative to `folder`. No file is read.

    With `daemon`, what `floodeye run` needs is required too. Raises one ConfigError, headed by
    `origin`, that lists every problem.
    """
    if _CENTRE_SECTIONS & data.keys() and not {"station", "cameras", "gauges"} & data.keys():
        raise ConfigError(
            f"{origin} is a centre's file; run it with `floodeye centre`, "
            "or check it with `floodeye centre --check`"
        )
    root = ConfigNode(deepcopy(data), Config)
    config, problems = validate_model(Config, root, folder)
    problems += check_references(root)
    if config and not problems:
        problems += check_rig_sources(config)
    if daemon:
        problems += check_daemon_sections(root)
    if problems or config is None:
        raise make_config_error(origin, problems)
    return config


def validate_model(
    model: type[Model], root: ConfigNode, folder: Path
) -> tuple[Model | None, list[Problem]]:
    """Validate `root.value`, and return the model, if it could be made, and all problems.

    A misspelt name hides the errors beneath it. So each is reported and corrected in `root.value`,
    which is then validated again. Lengths that are typed with a unit become metres.
    """
    problems: list[Problem] = []
    while True:
        try:
            data = convert_lengths(root.value)
            return model.model_validate(data, context={"folder": folder}), problems
        except ValidationError as failure:
            found = [(error, root.find(error["loc"])) for error in failure.errors()]
        corrections = [problem for each in found if (problem := _correct_spelling(*each))]
        if not corrections:
            return None, problems + [problem for each in found if (problem := explain_error(*each))]
        problems += corrections


def _correct_spelling(error: ErrorDetails, place: ConfigNode) -> Problem | None:
    """If `error` is a misspelling, put the likely name in its place and return the problem."""
    if error["type"] == "extra_forbidden" and place.parent:
        return _correct_key(place.parent, place.step)
    if error["type"] == "union_tag_not_found" and isinstance(place.value, dict):
        misspelt = (key for key in place.value if nearest(key, place.fields) == "kind")
        return _correct_key(place, next(misspelt, ""))
    if error["type"] == "union_tag_invalid":
        problem = explain_error(error, place)
        if kind := nearest(place.value["kind"], place.kinds):
            place.value["kind"] = kind
            return problem
    return None


def _correct_key(section: ConfigNode, key: str | int) -> Problem | None:
    name = nearest(key, section.fields)
    if name is None or name in section.value or key not in section.value:
        return None
    problem = explain_unknown_key(section.child(key))
    section.value[name] = section.value.pop(key)
    return problem


@dataclass(frozen=True)
class BacktestConfig:
    """The part of a station file that a backtest needs, so a site needs no camera to try alarms."""

    path: Path
    station: Station
    alarms: tuple[AlarmRule, ...]
    basins: dict[str, Basin]

    def select_alarms(self, gauge: str | None) -> list[AlarmRule]:
        """Return a gauge's alarms, or with no `gauge` those of the only gauge that has any.

        Raises UsageError if there are none.
        """
        gauges = list(dict.fromkeys(alarm.gauge for alarm in self.alarms))
        if not gauges:
            raise ConfigError(f"{self.path} has no alarms to try; add a section [[alarms]]")
        if gauge is None and len(gauges) > 1:
            raise UsageError(f"give --gauge, as several have alarms: {', '.join(gauges)}")
        if gauge is not None and gauge not in gauges:
            advice = suggestion(gauge, gauges)
            raise UsageError(f"{self.path} has no alarm on a gauge {quoted(gauge)}; {advice}")
        return [alarm for alarm in self.alarms if alarm.gauge == (gauge or gauges[0])]


def load_backtest_config(path: Path) -> BacktestConfig:
    """Read only `[station]`, `[[alarms]]` and basins. An unknown section is still an error."""
    unused = Config.model_fields.keys() - {"station", "alarms"}
    whole = read_station_file(path)
    data = {key: value for key, value in whole.items() if key not in unused}
    config = parse_config(data | {"cameras": [], "gauges": []}, path.absolute().parent, origin=path)
    return BacktestConfig(path, config.station, config.level_alarms, _parse_basins(path, whole))


def _parse_basins(path: Path, data: dict[str, Any]) -> dict[str, Basin]:
    lists = [data.get(name) for name in ("gauges", "rigs", "combined")]
    basins = {}
    for entry in (entry for entries in lists if isinstance(entries, list) for entry in entries):
        if (id_ := get_entry_id(entry)) and "basin" in entry:
            basin, problems = validate_model(
                Basin, ConfigNode(entry["basin"], Basin), path.absolute().parent
            )
            if problems or basin is None:
                raise make_config_error(f"The basin of {id_} in {path}", problems)
            basins[id_] = basin
    return basins
