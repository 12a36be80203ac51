"""Start and stop a station: for good with `run_station`, or for one cycle with `run_once`."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from floodeye.errors import FloodeyeError
from floodeye.remote.config import StationFile
from floodeye.station.health import check_clock, last_written
from floodeye.station.loop import MainLoop
from floodeye.station.reload import apply_pushed_configs, reload_file
from floodeye.station.settings import ConfigSource
from floodeye.station.station import RunningStation
from floodeye.station.status import StatusSocket
from floodeye.station.view import PageServer, Serve
from floodeye.store.database import Database, Facts
from floodeye.store.file import lock_data_dir
from floodeye.supervisor import Supervisor, join_within

log = logging.getLogger(__name__)

# For `run_once`:
DEFAULT_LIMIT_S = 60.0
SENDING_S = 30.0  # what the default limit leaves after the slowest camera's deadline
INBOX_WAIT_S = 10.0  # enough to see that a file in an inbox is completely written
LAST_CALL_S = 15.0  # before the limit, alarms that still await a second burst are sent unconfirmed
_POLL_S, _DRAIN_POLL_S = 0.05, 0.5


def run_station(path: Path, supervisor: Supervisor, serve_pages: Serve) -> None:
    """Run the station file at `path` until a stop is requested."""
    with open_daemon(path, supervisor, serve_pages) as loop, loop.running(loop.build_first()):
        identity = loop.station.config.station
        log.info("Station %s is running; its data is in %s", identity.id, identity.data_dir)
        loop.systemd.ready()
        while True:
            loop.wait()  # ticks the station and obeys remote commands; a stop unwinds from here
            if supervisor.reload_wanted:
                supervisor.reload_wanted = False
                reload_file(loop)
            apply_pushed_configs(loop)
    log.info("Stopped")


def run_once(path: Path, supervisor: Supervisor, limit_s: float | None) -> None:
    """Measure once and deliver, for a station that sleeps in between.

    Raises `FloodeyeError` if the time ran out or a target fails. Remote messages are handled last,
    so that no alarm waits for a change of configuration.
    """
    with open_daemon(path, supervisor, sleeps=True) as loop:
        station = loop.build_first()
        loop.attach(station)
        loop.systemd.ready()
        try:
            _run_cycle(station, supervisor, limit_s)
        except FloodeyeError:
            _handle_remote_messages(loop, supervisor)  # one of them may be the remedy
            raise
        _handle_remote_messages(loop, supervisor)


@contextmanager
def open_daemon(
    path: Path, supervisor: Supervisor, serve_pages: Serve | None = None, sleeps: bool = False
) -> Iterator[MainLoop]:
    """Open all that lasts as long as the process, and afterwards close it in reverse order."""
    file = StationFile.read(path, daemon=True)
    data_dir = file.config.station.data_dir
    clock = partial(check_clock, last_written(data_dir))
    with ExitStack() as stack:
        stack.enter_context(lock_data_dir(data_dir))
        database = stack.enter_context(closing(Database(data_dir)))
        source = ConfigSource(file, Facts(database))
        pages = PageServer(serve_pages) if serve_pages else None
        loop = MainLoop(source, database, supervisor, clock, pages, sleeps)
        status_socket = StatusSocket(data_dir, loop.report)
        stack.callback(join_within, [supervisor.spawn("the status socket", status_socket.run)], 1)
        stack.callback(status_socket.close)
        stack.callback(loop.close)
        yield loop


def _run_cycle(station: RunningStation, supervisor: Supervisor, limit_s: float | None) -> None:
    slowest_s = max((one.deadline_s + one.record_s for one in station.workers.values()), default=0)
    limit_s = limit_s or max(DEFAULT_LIMIT_S, slowest_s + SENDING_S)
    began = time.monotonic()

    def wait_for(is_done: Callable[[], bool]) -> bool:
        """Wait until done or out of time. Return False if a stop was requested."""
        while not is_done() and time.monotonic() < began + limit_s:
            if not supervisor.keeps_running(_POLL_S):
                return False
        return True

    with station.running(supervisor):
        station.log_clock_fault(station.health())
        station.measure_now()
        if not wait_for(lambda: _has_measured(station, time.monotonic() - began, limit_s)):
            return
        unfinished = _busy_cameras(station, time.monotonic() - began, limit_s)
        station.recorder.record_overdue()
        station.alarms.give_up_checks()
        station.tidy()
        station.tick_alarms(station.health())
        if not wait_for(lambda: _has_sent(station, _DRAIN_POLL_S)):
            return
        problems = [f"camera {camera} had not finished" for camera in unfinished]
        problems += _list_undelivered(station)
        if station.notifier.heartbeat and station.can_warn(station.health()):
            station.notifier.heartbeat.call()
    if problems:
        raise FloodeyeError(
            f"After {min(round(time.monotonic() - began), limit_s):g} s, {'; '.join(problems)}. "
            "Try `floodeye doctor`, or a longer --time-limit."
        )


def _has_sent(station: RunningStation, timeout_s: float) -> bool:
    """Tell whether the broker and every target have taken all that waits for them."""
    if station.publisher and not station.publisher.wait_until_sent(timeout_s):
        return False
    return not any(target.waiting for target in station.notifier.targets())


def _list_undelivered(station: RunningStation) -> Iterator[str]:
    if (link := station.publisher) and (station.outbox.depth() or not link.connected):
        cause = f" ({link.fault})" if link.fault else ""
        waiting = f"{station.outbox.depth()} messages wait for the next run"
        yield f"the broker had not taken everything{cause}: {waiting}"
    for name, fault, count in station.notifier.targets():
        if count:
            cause = f" ({fault})" if fault else ""
            yield f"{name} had not taken everything{cause}; notices left for the next run: {count}"
        elif fault:
            yield f"{name} was failing ({fault})"


def _has_measured(station: RunningStation, spent_s: float, limit_s: float) -> bool:
    """Tell whether all bursts are done, with their flow, confirming ones included."""
    if spent_s > max(limit_s - LAST_CALL_S, limit_s / 2):
        for flow in station.flows.values():
            flow.give_up(0)
        station.alarms.give_up_checks()
    if _busy_cameras(station, spent_s, limit_s):
        if station.config.rigs and station.config.combined:  # a record may last minutes
            station.recorder.record_overdue()
        return False
    station.recorder.record_overdue()  # which may ask for another burst
    awaits_flow = any(flow.is_busy for flow in station.flows.values())  # and so may a flow
    return not (awaits_flow or _busy_cameras(station, spent_s, limit_s))


def _busy_cameras(station: RunningStation, spent_s: float, limit_s: float) -> list[str]:
    waits_for_files = spent_s < min(INBOX_WAIT_S, limit_s / 2)
    return [
        camera
        for camera, worker in station.workers.items()
        if not worker.cycles or worker.is_busy or (waits_for_files and worker.awaits_files)
    ]


def _handle_remote_messages(loop: MainLoop, supervisor: Supervisor) -> None:
    """Run the station again, briefly, if a command or a configuration came during the cycle."""

    def has_finished() -> bool:
        is_busy = any(worker.is_busy for worker in loop.station.workers.values())
        return not is_busy and _has_sent(loop.station, 0.1)

    if supervisor.stopped or not (loop.remote and loop.remote.has_work()):
        return
    with loop.running(loop.build(loop.station.config)):
        apply_pushed_configs(loop)
        loop.wait(0)
        loop.wait_for(has_finished, SENDING_S)
