"""What lasts as long as the process: the lock, the database, and the answer to `status`."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from functools import partial
from typing import Any

from floodeye.config.model import Config
from floodeye.station.assembly import Assembly
from floodeye.station.clock import clock_health, last_written
from floodeye.station.enquiry import Enquiries
from floodeye.station.notify import Notifier
from floodeye.station.once import run_once
from floodeye.station.routine import TICK_S, Routine
from floodeye.station.supervisor import Supervisor, join_within
from floodeye.store.database import Database
from floodeye.store.lock import hold_data_dir

log = logging.getLogger(__name__)


class Daemon:
    """Runs one `Assembly` at a time. `not_before` is a time known to have passed."""

    def __init__(
        self, database: Database, supervisor: Supervisor, not_before: datetime | None = None
    ) -> None:
        self._database = database
        self._supervisor = supervisor
        self._clock = partial(clock_health, not_before)
        self._notifier = Notifier()
        self._assembly: Assembly | None = None

    def build(self, config: Config, sleeps: bool = False) -> Assembly:
        """Raises `ConfigError` without disturbing the assembly that is running."""
        return Assembly(config, self._database, self._clock, sleeps)

    def serve(self, assembly: Assembly) -> None:
        """Run until the supervisor is asked to stop."""
        self._assembly, routine = assembly, Routine(assembly, self._notifier)
        with assembly.running(self._supervisor), routine.running():
            station = assembly.config.station
            log.info("Station %s is running; its data is in %s", station.id, station.data_dir)
            self._notifier.ready()
            routine.tick()
            while self._supervisor.keeps_running(TICK_S):
                routine.tick()
            self._notifier.stopping()

    def serve_once(self, assembly: Assembly, limit_s: float | None) -> None:
        self._assembly = assembly
        self._notifier.ready()
        run_once(assembly, self._supervisor, limit_s)

    def report(self) -> dict[str, Any]:
        """The status payload, and what only someone at the station can be told."""
        if (assembly := self._assembly) is None:
            return {"state": "starting"}
        link = {"connected": assembly.link.connected, "fault": assembly.link.fault}
        return assembly.status.present() | {"link": link}


@contextmanager
def open_daemon(config: Config, supervisor: Supervisor) -> Iterator[Daemon]:
    data_dir = config.station.data_dir
    not_before = last_written(data_dir)
    with hold_data_dir(data_dir), closing(Database(data_dir)) as database:
        daemon = Daemon(database, supervisor, not_before)
        enquiries = Enquiries(data_dir, daemon.report)
        thread = supervisor.spawn("the status socket", enquiries.run)
        try:
            yield daemon
        finally:
            enquiries.close()
            join_within([thread], 1)


def run_station(config: Config, supervisor: Supervisor) -> None:
    """Run until a stop is requested. `config` comes from `load_config(path, daemon=True)`."""
    with open_daemon(config, supervisor) as daemon:
        daemon.serve(daemon.build(config))
    log.info("Stopped")


def run_station_once(config: Config, supervisor: Supervisor, limit_s: float | None) -> None:
    with open_daemon(config, supervisor) as daemon:
        daemon.serve_once(daemon.build(config, sleeps=True), limit_s)
