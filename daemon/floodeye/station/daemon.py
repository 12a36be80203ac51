"""Wire a station together, start its parts in order, and stop them in reverse."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from floodeye.capture.burst import Burst
from floodeye.config.model import Config
from floodeye.link.drain import Link
from floodeye.link.topics import Topics
from floodeye.measuring.freezing import FreezeWatch
from floodeye.measuring.meter import Meter
from floodeye.readings import Reading
from floodeye.station.recorder import Recorder
from floodeye.station.schedule import Timetable
from floodeye.station.sources import open_source
from floodeye.station.status import Status
from floodeye.station.supervisor import Supervisor, join_within
from floodeye.station.worker import Worker
from floodeye.store.database import Database
from floodeye.store.outbox import Outbox

log = logging.getLogger(__name__)

WORKERS_STOP_S = 2.0
LINK_STOP_S = 2.5

Measure = Callable[[Burst], list[Reading]]


def run_station(config: Config, supervisor: Supervisor) -> None:
    """Run until a stop is requested. `config` comes from `load_config(path, daemon=True)`."""
    assert config.mqtt is not None
    watched = {gauge.camera for gauge in config.gauges}
    measures = {cam.id: _measure(config, cam.id) for cam in config.cameras if cam.id in watched}
    with closing(Database(config.station.data_dir)) as database:
        link = Link(config.mqtt, f"floodeye-{config.station.id}", Outbox(database), Status(config))
        recorder = _recorder(config, database, link)
        workers = _workers(config, measures, database, recorder)
        with _linked(link, supervisor), _working(workers, supervisor) as trigger:
            log.info("Station %s is running; its data is in %s", config.station.id, database.path)
            _keep_time(config, trigger, recorder, supervisor)
    log.info("Stopped")


def _measure(config: Config, camera_id: str) -> Measure:
    meter, watch = Meter(config, camera_id), FreezeWatch()
    return lambda burst: [
        watch.check(camera_id, seen.fingerprint, seen.reading) for seen in meter.measure(burst)
    ]


def _recorder(config: Config, database: Database, link: Link) -> Recorder:
    topics = Topics(config.station.id)
    recorder = Recorder(database, topics, config.alarms, link.wake, config.combined)
    recorder.withdraw_removed_alarms()
    recorder.forget_removed_gauges()
    return recorder


def _workers(
    config: Config, measures: dict[str, Measure], database: Database, recorder: Recorder
) -> dict[str, Worker]:
    return {
        camera.id: Worker(open_source(config, camera, database), measures[camera.id], recorder)
        for camera in config.cameras
        if camera.id in measures
    }


@contextmanager
def _linked(link: Link, supervisor: Supervisor) -> Iterator[None]:
    thread = supervisor.spawn("the link", link.run)
    orderly = False
    try:
        yield
        orderly = True
    finally:
        link.stop(orderly)
        join_within([thread], LINK_STOP_S)


@contextmanager
def _working(workers: dict[str, Worker], supervisor: Supervisor) -> Iterator[Callable[[], None]]:
    def trigger() -> None:
        for worker in workers.values():
            worker.trigger()

    threads = [supervisor.spawn(f"camera {id_}", worker.run) for id_, worker in workers.items()]
    try:
        yield trigger
    finally:
        for worker in workers.values():
            worker.stop()
        join_within(threads, WORKERS_STOP_S)


def _keep_time(
    config: Config, trigger: Callable[[], None], recorder: Recorder, supervisor: Supervisor
) -> None:
    assert config.schedule is not None
    timetable = Timetable(config.schedule.every_s, trigger)
    timetable.start()
    try:
        while supervisor.keeps_running(wait_s=1):
            timetable.watch_clock()
            if config.combined:
                recorder.record_overdue()
    finally:
        timetable.stop()
