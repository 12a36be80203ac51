"""The part of a station file that a backtest needs: a site's alarms can be tried before it has
a camera."""

from dataclasses import dataclass
from pathlib import Path

from floodeye.config.alarms import AlarmRule
from floodeye.config.load import read_station_file
from floodeye.config.model import Config
from floodeye.config.names import quoted, suggestion
from floodeye.config.parse import parse_config
from floodeye.config.station import Station
from floodeye.errors import ConfigError, UsageError


@dataclass(frozen=True)
class Trial:
    path: Path
    station: Station
    alarms: tuple[AlarmRule, ...]

    def alarms_of(self, gauge: str | None) -> list[AlarmRule]:
        """At least one. With no `gauge`, those of the only gauge that has any."""
        gauges = list(dict.fromkeys(alarm.gauge for alarm in self.alarms))
        if not gauges:
            raise ConfigError(f"{self.path} has no alarms to try; add a section [[alarms]]")
        if gauge is None and len(gauges) > 1:
            raise UsageError(f"give --gauge, as several have alarms: {', '.join(gauges)}")
        if gauge is not None and gauge not in gauges:
            advice = suggestion(gauge, gauges)
            raise UsageError(f"{self.path} has no alarm on a gauge {quoted(gauge)}; {advice}")
        return [alarm for alarm in self.alarms if alarm.gauge == (gauge or gauges[0])]


def load_trial(path: Path) -> Trial:
    """Only `[station]` and `[[alarms]]` are read. An unknown section is still an error."""
    unused = Config.model_fields.keys() - {"station", "alarms"}
    data = {key: value for key, value in read_station_file(path).items() if key not in unused}
    config = parse_config(data | {"cameras": [], "gauges": []}, path.absolute().parent, origin=path)
    return Trial(path, config.station, config.level_alarms)
