"""Fixtures that own a process or a file, and so have to end it."""

import signal
from contextlib import closing

import pytest

from floodeye.store.database import Database
from tests.brokers import Broker
from tests.stations import ServiceManager, Station


@pytest.fixture
def idle_broker(tmp_path):
    """A Mosquitto that has its port but is not yet started."""
    broker = Broker(tmp_path / "broker")
    yield broker
    broker.stop()


@pytest.fixture
def broker(idle_broker):
    return idle_broker.start()


@pytest.fixture
def start_station(tmp_path):
    """`start_station(config)` runs `floodeye run`; whatever is left running is killed."""
    stations = []

    def start(config, *options):
        stations.append(Station(config, tmp_path / f"station-{len(stations)}.log", *options))
        return stations[-1]

    yield start
    for station in stations:
        station.stop(signal.SIGKILL)


@pytest.fixture
def database(tmp_path):
    with closing(Database(tmp_path / "data")) as database:
        yield database


@pytest.fixture
def systemd(monkeypatch):
    with closing(ServiceManager()) as manager:
        monkeypatch.setenv("NOTIFY_SOCKET", manager.address)
        monkeypatch.setenv("WATCHDOG_USEC", "1")
        yield manager
