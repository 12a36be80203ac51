"""The daemon's main thread: it runs one `RunningStation` at a time, and ticks it every second."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from floodeye.config.model import Config
from floodeye.errors import FloodeyeError
from floodeye.station.health import ClockHealth
from floodeye.station.settings import ConfigSource
from floodeye.station.station import RunningStation
from floodeye.station.status import summarise_flow
from floodeye.station.view import LiveView, PageServer
from floodeye.store.database import Database
from floodeye.store.outbox import Message
from floodeye.store.schema import Priority
from floodeye.supervisor import Supervisor, SystemdNotifier

if TYPE_CHECKING:
    from floodeye.station.remote import RemoteControl

Result = TypeVar("Result")

TICK_S = 1.0
POLL_S = 0.1
MAX_BACKGROUND_S = 600.0
TRIES, RETRY_S = 3, 2.0


class StopRequested(BaseException):
    """Unwinds whatever the main thread is waiting for. Like KeyboardInterrupt, it is no error."""


class MainLoop:
    """The running station, its page and its remote control.

    The main thread must wait through this class, which keeps the 1 s tick running. Other threads
    may call only `report` and `build`.
    """

    def __init__(
        self,
        source: ConfigSource,
        database: Database,
        supervisor: Supervisor,
        clock: Callable[[], ClockHealth],
        pages: PageServer | None = None,
        sleeps: bool = False,
    ) -> None:
        self.source = source
        self.systemd = SystemdNotifier()
        self.remote: RemoteControl | None = None
        self._database, self._supervisor, self._clock = database, supervisor, clock
        self._pages, self._sleeps = pages, sleeps
        self._station: RunningStation | None = None
        self._started = ExitStack()
        self._next_tick_at = 0.0

    @property
    def station(self) -> RunningStation:
        """The station that was last attached."""
        assert self._station is not None
        return self._station

    def build(self, config: Config) -> RunningStation:
        """Build a station without disturbing the running one. Raises `ConfigError`."""
        find_link_url = self._pages.find_url if self._pages else lambda: None
        return RunningStation(config, self._database, self._clock, self._sleeps, find_link_url)

    def build_first(self) -> RunningStation:
        """Build the station that the file and the stored overlay give."""
        return self.source.build_first(self.build)

    def attach(self, station: RunningStation) -> None:
        """Point the page and remote control at a station that is about to run."""
        self._station, keys = station, station.config.remote.trusted_keys
        if self._pages:
            self._pages.show(LiveView(station, self._database))
        if self.remote and (self.remote.verifier.keys != keys or not station.publisher):
            self._close_remote()  # which discards all that a revoked key has signed
        if not (keys and station.publisher):
            self._withdraw_remote_state()
            return
        if not self.remote:
            from floodeye.station.remote import RemoteControl  # only now load cryptography

            self.remote = RemoteControl(self.source, self._database, self._supervisor, station)
        station.publisher.subscription = self.remote.verifier.subscription

    @contextmanager
    def running(self, station: RunningStation) -> Iterator[None]:
        """Run a station, and any that replace it, until the block ends or a stop is requested."""
        with self._started:
            with suppress(StopRequested):
                self._start(station)
                yield
            self.systemd.stopping()

    def switch(self, successor: RunningStation) -> None:
        """Stop the station and start another. Only a broker that is being left sees a stop."""
        old, new = self.station.config.mqtt, successor.config.mqtt
        if publisher := self.station.publisher:
            publisher.has_successor = bool(old and new and old.url == new.url)
        self._started.close()
        self._start(successor)

    def wait(self, wait_s: float = TICK_S) -> None:
        """Tick if that is due, obey remote commands, and sleep. Raises `StopRequested`."""
        if time.monotonic() >= self._next_tick_at:
            self._next_tick_at = time.monotonic() + TICK_S
            self.station.tick(self.systemd)
        if self.remote:
            self.remote.obey_commands(self.station)
        if not self._supervisor.keeps_running(min(wait_s, self._next_tick_at - time.monotonic())):
            raise StopRequested

    def wait_for(self, is_done: Callable[[], object], limit_s: float) -> bool:
        """Wait until a condition holds. Return False if the time runs out."""
        deadline = time.monotonic() + limit_s
        while not is_done():
            if time.monotonic() >= deadline:
                return False
            self.wait(POLL_S)
        return True

    def sleep(self, duration_s: float) -> None:
        """Wait for a fixed time."""
        self.wait_for(lambda: False, duration_s)

    def in_background(self, work: Callable[[], Result]) -> Result:
        """Do slow work on another thread, and return or raise what it does."""
        outcome: Future[Result] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:  # noqa: BLE001 - the main thread raises it again
                outcome.set_exception(error)

        self._supervisor.spawn("a change of configuration", run)
        if not self.wait_for(outcome.done, MAX_BACKGROUND_S):
            raise FloodeyeError(f"it took more than {MAX_BACKGROUND_S:g} s to prepare")
        return outcome.result()

    def with_retries(self, work: Callable[[], Result]) -> Result:
        """Do work as `in_background` does, allowing a mobile network to fail once or twice."""
        for _ in range(TRIES - 1):
            with suppress(FloodeyeError):
                return self.in_background(work)
            self.sleep(RETRY_S)
        return self.in_background(work)

    def report(self) -> dict[str, Any]:
        """Return the status payload, plus what is shown only at the station itself."""
        if (station := self._station) is None:
            return {"state": "starting"}
        report = station.status.present() | summarise_flow(station.recorder.latest())
        report["link"] = (link := station.publisher) and {
            "connected": link.connected,
            "fault": link.fault,
            "proven": link.proven,
            "refused": sorted(link.refused_topics),
        }
        report["targets"] = [target._asdict() for target in station.notifier.targets()]
        report["warns_nobody"] = station.config.warns_nobody
        report["incidents"] = [
            {name: getattr(one, name) for name in ("topic", "severity", "acknowledged_by")}
            for one in station.alarms.incidents.list_open()
        ]
        if faults := station.reference_faults:
            report["references"] = faults
        if skipped := {
            id_: lines for id_, one in station.workers.items() if (lines := one.skipped)
        }:
            report["skipped"] = skipped
        if self.remote:
            shown = self.source.state.model_dump(exclude={"version", "digest", "overlay"})
            report["remote"] = shown | {"misfit": self.source.misfit}
        return report

    def close(self) -> None:
        """Stop the page and remote control."""
        if self._pages:
            self._pages.close()
        self._close_remote()

    def _start(self, station: RunningStation) -> None:
        self.attach(station)
        self._started.enter_context(station.running(self._supervisor))
        self._started.enter_context(station.scheduled())
        self._next_tick_at = 0.0

    def _close_remote(self) -> None:
        if self.remote:
            self.remote.close()
        self.remote = None

    def _withdraw_remote_state(self) -> None:
        outbox, topic = (
            self.station.outbox,
            f"floodeye/{self.station.config.station.id}/config/state",
        )
        if (state := outbox.retained().get(topic)) and state.payload:
            withdrawal = Message(topic, b"", retain=True)
            self._database.atomically(lambda: outbox.add(withdrawal, Priority.ALARM))
