"""The parts that one configuration gives: workers, recorder, publisher, senders, and their tick."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from floodeye.alarms.station_faults import SETTLING_S, StationCondition
from floodeye.config.cross_checks import advise_on_delivery
from floodeye.config.model import Config
from floodeye.errors import UsageError
from floodeye.level.reference import ReferenceGuard
from floodeye.mqtt.homeassistant import build_discovery_messages
from floodeye.mqtt.publisher import Publisher
from floodeye.payloads import KEY_SUFFIX_CHARS
from floodeye.station.health import ClockHealth, Pace, StationHealth
from floodeye.station.notices import Notifier
from floodeye.station.recorder import Recorder
from floodeye.station.schedule import Scheduler
from floodeye.station.status import StatusMessages, StatusTimer, summarise_gauges
from floodeye.station.worker import CameraWorker, RigWorker, Worker
from floodeye.store.database import Database
from floodeye.store.outbox import Message, Outbox
from floodeye.store.schema import Priority
from floodeye.supervisor import Supervisor, SystemdNotifier, join_within

if TYPE_CHECKING:
    from floodeye.station.flow import FlowWorker

log = logging.getLogger(__name__)

WORKERS_STOP_S = 2.0
FLOW_STOP_S = 0.1  # a flow that is being measured is not waited for
LINK_STOP_S = 2.5
LINK_STALL_S = 60.0
TIDY_EVERY_S = 60.0
TICK_STALL_S = 60.0


class RunningStation:
    """A station under one configuration. All that must outlast it is in the database.

    Building one checks the configuration and starts nothing. It can be run once; a reload builds
    another. `config` comes from `load_config(path, daemon=True)`. `find_link_url` gives the
    page's address for the links in notices. Without `[mqtt]`, there is no `publisher`.
    """

    def __init__(
        self,
        config: Config,
        database: Database,
        clock: Callable[[], ClockHealth],
        sleeps: bool = False,
        find_link_url: Callable[[], str | None] = lambda: None,
    ) -> None:
        assert config.schedule is not None
        self.config, self.schedule = config, config.schedule
        self._database, self._check_clock = database, clock
        self.outbox = Outbox(database)
        self.status = StatusMessages(config, self._status_fields, sleeps)
        self.publisher: Publisher | None = None
        if config.mqtt:
            client_id = f"floodeye-{config.station.id}"
            self.publisher = Publisher(config.mqtt, client_id, self.outbox, self.status)
        self.recorder = Recorder(database, config)
        self.alarms = self.recorder.alarms
        self.notifier = Notifier(database, config, self.recorder, find_link_url)

        watched = {gauge.camera for gauge in config.gauges}
        self._references = [ReferenceGuard(config, c) for c in config.cameras if c.id in watched]
        self.workers: dict[str, Worker] = {}
        self.flows: dict[str, FlowWorker] = {}
        self.ranges_m: dict[str, tuple[float, float]] = {}
        for reference in self._references:
            worker = CameraWorker(
                reference.config, reference.camera, database, self.recorder, self._clock
            )
            self.workers[reference.camera.id] = worker
            self.ranges_m |= worker.ranges_m
            if worker.flow:
                self.flows[reference.camera.id] = worker.flow
        self.workers |= {
            rig.id: RigWorker(config, rig, database, self.recorder, self._clock)
            for rig in config.rigs
        }

        self._pace = Pace(self.schedule.every_s)
        self._scheduler = Scheduler(self._pace.every_s, self.measure_now)
        self._next_tidy_at = 0.0
        self._sound_until = 0.0  # each tick that finds the station able to warn moves this on
        self._logged_stalls: list[str] = []
        self._logged_clock_fault: str | None = None

    @property
    def reference_faults(self) -> dict[str, str]:
        """By camera, why the reference in its configuration is not the one in use."""
        return {one.camera.id: one.fault for one in self._references if one.fault}

    @contextmanager
    def running(self, supervisor: Supervisor) -> Iterator[None]:
        """Run the threads that send, and those of the workers, which wait for `measure_now`."""
        publisher = self.publisher
        self._database.has_broker = publisher is not None
        self._database.on_change = publisher.wake if publisher else lambda: None
        for problem in advise_on_delivery(self.config):
            log.warning("%s", problem)
        self.alarms.adopt_rules()
        for reference in self._references:
            reference.keep()
        queue_discovery(self._database, self.config)
        self.recorder.forget_removed_gauges()

        senders = [supervisor.spawn("the link", publisher.run)] if publisher else []
        senders += self.notifier.start(supervisor, lambda: time.monotonic() < self._sound_until)
        threads = [supervisor.spawn(f"camera {id_}", one.run) for id_, one in self.workers.items()]
        for id_, flow in self.flows.items():
            threads.append(supervisor.spawn(f"the flow of {id_}", flow.run))
        is_orderly = False
        try:
            yield
            is_orderly = True
        finally:
            for worker in self.workers.values():
                worker.stop()
            join_within(threads[: len(self.workers)], WORKERS_STOP_S)
            for flow in self.flows.values():
                flow.stop()
            join_within(threads[len(self.workers) :], FLOW_STOP_S)
            if publisher:
                publisher.stop(is_orderly)
            self.notifier.stop()
            join_within(senders, LINK_STOP_S)

    @contextmanager
    def scheduled(self) -> Iterator[None]:
        """Measure at once, and then on the schedule. Meanwhile, call `tick` every second."""
        self._status_timer = StatusTimer(self.status.heartbeat_s, self._fingerprint(self.health()))
        self._started_at = time.monotonic()
        self._scheduler.start()
        try:
            yield
        finally:
            self._scheduler.stop()

    def tick(self, systemd: SystemdNotifier) -> None:
        """Do all that depends on time rather than on a burst."""
        self._scheduler.watch_clock()
        if self.config.combined:
            self.recorder.record_overdue()
        for flow in self.flows.values():
            flow.give_up()
        if time.monotonic() >= self._next_tidy_at:
            self.tidy()
        health = self.health()
        self.tick_alarms(health, time.monotonic() - self._started_at)
        self._set_pace(health.pace)
        self.log_clock_fault(health)
        self._report_to_systemd(health, systemd)
        self._sound_until = time.monotonic() + TICK_STALL_S if self.can_warn(health) else 0.0
        if self.publisher and self._status_timer.is_due(self._fingerprint(health)):
            self.publisher.refresh_status()

    def tidy(self) -> None:
        """Keep the data folder within its quota."""
        self._next_tidy_at = time.monotonic() + TIDY_EVERY_S
        self.recorder.folder.tidy()
        self.notifier.tidy()

    def tick_alarms(self, health: StationHealth, uptime_s: float = SETTLING_S) -> None:
        """Advance the alarms by time and by the station's health."""
        latest = {gauge: one.last for gauge, one in self.recorder.latest().items() if one.last}
        self.alarms.tick(StationCondition(latest, health.disk_fault, health.clock.fault, uptime_s))

    def log_clock_fault(self, health: StationHealth) -> None:
        """Log a change in whether the clock can be trusted."""
        fault = health.clock.fault
        if fault and fault != self._logged_clock_fault:
            log.warning("Times are marked as suspect: %s. Give the board a time server.", fault)
        elif self._logged_clock_fault and not fault:
            log.info("The clock can be trusted again")
        self._logged_clock_fault = fault

    def measure_now(self, camera_id: str | None = None) -> None:
        """Ask one camera for a burst, or all. Any thread may call it, and it does not wait."""
        self.recorder.triggers.start_slot(None if camera_id is None else self._known(camera_id))

    def request_snapshot(self, camera_id: str) -> None:
        """Have a fresh picture sent. It does not wait for the burst."""
        self.recorder.evidence.request_snapshot(self._known(camera_id), datetime.now(UTC))
        self.recorder.triggers.due[camera_id].set()
        if self.workers[camera_id].health(self.schedule.every_s).state == "lost":
            raise UsageError(f"Camera {camera_id} is lost; its picture follows when it is back.")

    def health(self) -> StationHealth:
        """Examine the cameras, the clock and the disk."""
        every_s = self.schedule.every_s
        cameras = {id_: worker.health(every_s) for id_, worker in self.workers.items()}
        disk = self.recorder.folder.health()
        return StationHealth(cameras, self._clock(), disk, self._wanted_pace())

    def stalled(self, health: StationHealth) -> list[str]:
        """List the parts that only a restart would mend. A dead camera or broker is not one."""
        parts = [f"camera {id_}" for id_, one in health.cameras.items() if one.state == "stalled"]
        if self.publisher and not self.publisher.is_alive_within(LINK_STALL_S):
            parts.append("the link")
        return parts + self.notifier.stalled()

    def can_warn(self, health: StationHealth) -> bool:
        """Tell whether the station measures, and has a working way to tell someone."""
        has_camera = any(
            self.workers[id_].cycles and one.state != "lost" for id_, one in health.cameras.items()
        )
        has_link = self.publisher is not None and self.publisher.connected
        is_heard = has_link or self.notifier.reaches_anyone()
        return has_camera and is_heard and not self.stalled(health)

    def _clock(self) -> ClockHealth:
        return replace(self._check_clock(), is_vouched_for=self.config.station.trust_clock)

    def _known(self, camera_id: str) -> str:
        if camera_id not in self.workers:
            known = ", ".join(self.workers)
            raise UsageError(f"No gauge uses a camera {camera_id!r}; use one of {known}.")
        return camera_id

    def _wanted_pace(self) -> Pace:
        if self.alarms.water_is_dangerous():
            return Pace(self.schedule.interval_s(fast=True), "alarm")
        if self.recorder.movement.is_quick:
            return Pace(self.schedule.interval_s(fast=True), "movement")
        return Pace(self.schedule.every_s)

    def _set_pace(self, pace: Pace) -> None:
        if pace.every_s != self._pace.every_s:
            log.info("Measuring %s", _describe_pace(pace))
            self._scheduler.change(pace.every_s or self.schedule.every_s)
            for worker in self.workers.values():
                worker.set_back_to_back(pace.every_s == 0)
        if pace.every_s == 0:  # there are no slots, and a confirmation costs no extra burst
            self.recorder.triggers.allow_confirmations()
        self._pace = pace

    def _report_to_systemd(self, health: StationHealth, systemd: SystemdNotifier) -> None:
        stalled = self.stalled(health)
        if stalled and stalled != self._logged_stalls:
            log.error("Stalled: %s. The watchdog is no longer fed.", ", ".join(stalled))
        self._logged_stalls = stalled
        if not stalled:
            systemd.feed_watchdog()
        cameras = ", ".join(f"{id_} {camera.state}" for id_, camera in health.cameras.items())
        parts = [f"Measuring {_describe_pace(health.pace)}", cameras]
        if self.publisher:
            parts.append(f"broker {'connected' if self.publisher.connected else 'not connected'}")
        if self.config.warns_nobody:
            parts.append("NOBODY IS WARNED: no broker and no target")
        elif targets := self.notifier.targets():
            failing = ", ".join(one.name for one in targets if one.fault)
            parts.append(f"not reaching {failing}" if failing else "no target fails")
        systemd.status("; ".join(parts))

    def _fingerprint(self, health: StationHealth) -> object:
        # An alarm that becomes known to be safe may end one that the centre still holds.
        return health.fingerprint(), self.alarms.unjudged(self.alarms.states())

    def _status_fields(self) -> dict[str, Any]:
        health = self.health()
        return {
            "every_s": health.pace.every_s,
            "fast": health.pace.cause,
            "gauges": summarise_gauges(self.recorder.latest()),
            **self.alarms.summary(),
            "site": self.config.station.site_keys() or None,
            "trusted_keys": [key[-KEY_SUFFIX_CHARS:] for key in self.config.remote.trusted_keys],
            "cameras": {id_: camera.payload() for id_, camera in health.cameras.items()},
            "queue_depth": self.outbox.depth(),
            "disk": dict(health.disk),
            "clock": health.clock.payload(),
        }


def queue_discovery(database: Database, config: Config) -> None:
    """Queue the Home Assistant discovery messages that have changed, and withdraw old ones."""
    outbox, wanted = (
        Outbox(database),
        {message.topic: message for message in build_discovery_messages(config)},
    )

    def queue() -> None:
        held = outbox.retained()
        ours = [topic for topic in held if topic.endswith("/config") and "/device/" in topic]
        withdrawn = {topic: Message(topic, b"", retain=True) for topic in ours}
        for topic, message in (withdrawn | wanted).items():
            if held.get(topic) != message:  # the publisher repeats the rest on each connection
                outbox.add(message, Priority.READING)

    database.atomically(queue)


def _describe_pace(pace: Pace) -> str:
    causes = {"alarm": " while an alarm is raised", "movement": " while the level moves quickly"}
    rate = f"every {pace.every_s:g} s" if pace.every_s else "back-to-back"
    return rate + causes.get(pace.cause or "", "")
