"""The station file as a whole."""

from floodeye.config.alarms import Alarm, StationAlarms
from floodeye.config.base import Section
from floodeye.config.cameras import Camera
from floodeye.config.cap import Cap
from floodeye.config.combined import Combined
from floodeye.config.gauges import Gauge
from floodeye.config.homeassistant import HomeAssistant
from floodeye.config.mqtt import Mqtt
from floodeye.config.remote import Remote
from floodeye.config.schedule import Schedule
from floodeye.config.station import Station
from floodeye.config.storage import Storage


class Config(Section):
    station: Station
    cameras: tuple[Camera, ...]
    gauges: tuple[Gauge, ...]
    combined: tuple[Combined, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    station_alarms: StationAlarms = StationAlarms()
    schedule: Schedule | None = None
    mqtt: Mqtt | None = None
    storage: Storage = Storage()
    remote: Remote = Remote()
    homeassistant: HomeAssistant | None = None
    cap: Cap = Cap()
