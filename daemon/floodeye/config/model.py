"""The station file as a whole."""

from floodeye.config.alarms import LevelAlarm
from floodeye.config.base import Id, LocalPath, Section
from floodeye.config.cameras import Camera
from floodeye.config.gauges import Gauge
from floodeye.config.mqtt import Mqtt
from floodeye.config.schedule import Schedule


class Station(Section):
    id: Id
    timezone: str = "UTC"
    data_dir: LocalPath | None = None


class Config(Section):
    station: Station
    cameras: tuple[Camera, ...]
    gauges: tuple[Gauge, ...]
    alarms: tuple[LevelAlarm, ...] = ()
    schedule: Schedule | None = None
    mqtt: Mqtt | None = None
