"""Send a station's own notices: its stored queue, a sender for each target, and the heartbeat."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from pydantic import TypeAdapter

from floodeye.alarms.trend import PRESENT_REACH_S
from floodeye.config.errors import Problem, noting_problem
from floodeye.config.model import Config
from floodeye.level.combine import ROUND_SPAN
from floodeye.notify.heartbeat import Heartbeat
from floodeye.notify.incidents import Incident
from floodeye.notify.links import LinkMaker
from floodeye.notify.notice import (
    ENTRY_JSON,
    ESCALATED,
    AlarmEntry,
    Bulletin,
    Notice,
    Situation,
    rate_at_event,
)
from floodeye.notify.routes import Channel, Route, make_routes
from floodeye.notify.sender import Backoff, DeliveryError, NoticeSender, RejectedError
from floodeye.payloads import AlarmPayload
from floodeye.readings import Reading
from floodeye.station.evidence import Illustration, evidence_jpeg
from floodeye.station.recorder import Recorder
from floodeye.store.database import Database, Facts
from floodeye.store.notices import NoticeLog
from floodeye.store.readings import ReadingLog
from floodeye.supervisor import Supervisor

log = logging.getLogger(__name__)

SLOW_S, STALL_S = 120.0, 600.0  # of one delivery: it is then reported, and then needs a restart
RESTART_S = 30.0  # after a sender has crashed
HEARTBEAT = "heartbeat"  # its name among the targets
_MAX_PICTURES = 8
_BACKOFF_JSON = TypeAdapter(Backoff)


class TargetState(NamedTuple):
    """A target as people are shown it. Neither `name` nor `fault` holds a secret."""

    name: str
    fault: str | None
    waiting: int = 0


def open_targets(config: Config, problems: list[Problem]) -> tuple[list[Route], Heartbeat | None]:
    """Read the targets' secrets, contacting nothing. What fails is left out, and in `problems`."""
    routes, heartbeat = make_routes(config, problems), None
    if config.heartbeat:
        from floodeye.notify.channels import WebhookChannel  # only now load httpx

        with noting_problem(problems, HEARTBEAT):
            heartbeat = Heartbeat(WebhookChannel(config.heartbeat).ping, config.heartbeat.every_s)
    return routes, heartbeat


class StationQueue:
    """The station's `NoticeQueue`. Its database goes on in memory, so it needs no fallback."""

    def __init__(self, database: Database, config: Config, recorder: Recorder) -> None:
        self._config, self._recorder = config, recorder
        self._incidents = recorder.alarms.incidents
        self._notices, self._facts = NoticeLog(database), Facts(database)
        self._readings = ReadingLog(database)
        self._lock = threading.Lock()
        self._drawn: dict[Reading, bytes] = {}  # pictures that the disk does not have

    def subscribe(self, route: Route, arrived: threading.Event) -> None:
        """Queue new entries for the route from now on, and set `arrived` with each."""
        self._incidents.subscribe(route, arrived.set)

    def pending(self, channel: str) -> list[Notice]:
        """Return the channel's notices, oldest first."""
        found = []
        for number, text in self._notices.waiting(channel):
            try:
                found.append(Notice(number, channel, ENTRY_JSON.validate_json(text)))
            except ValueError:
                log.error("A notice for %s is garbled in the database, and is dropped", channel)
                self._notices.remove(number)
        return found

    def remove(self, notice: Notice) -> None:
        """Remove a notice that was delivered, or is not to be."""
        self._notices.remove(notice.number)

    def load_backoff(self, channel: str) -> Backoff:
        """Return the channel's stored back-off, or an empty one."""
        try:
            return _BACKOFF_JSON.validate_json(self._facts.get(f"backoff.{channel}", "{}"))
        except ValueError:
            return Backoff()

    def save_backoff(self, channel: str, backoff: Backoff) -> None:
        """Store the channel's back-off."""
        self._facts.set(f"backoff.{channel}", _BACKOFF_JSON.dump_json(backoff).decode())

    def find_incident(self, entry: AlarmEntry) -> Incident | None:
        """Return an entry's incident, if that is still open."""
        return self._incidents.find(entry.incident.id) if entry.incident else None

    def describe(self, entry: AlarmEntry) -> Situation:
        """Return an entry's site, and its trend and picture where those can be had."""
        simulated = any(camera.simulation for camera in self._config.cameras)
        has_several = len(self._config.source_by_gauge) > 1
        situation = Situation(self._config.station.site, simulated, has_several_gauges=has_several)
        try:
            if entry.event and (reading := self._find_reading(entry.event)):
                history = self._readings.before(reading, PRESENT_REACH_S)
                rate_m_per_h = rate_at_event(entry.event, reversed(history))
                situation = replace(situation, rate_m_per_h=rate_m_per_h)
                situation = replace(situation, picture=self._find_picture(entry, reading))
        except Exception:  # the notice must go without them
            log.exception("Cannot find the trend or the picture for a notice")
        return situation

    def _find_reading(self, event: AlarmPayload) -> Reading | None:
        """Return an event's reading. After a failover, its `seq` may have gone to another."""
        found = self._readings.get(event.seq) if event.seq else None
        is_same = found and (found.gauge, found.time) == (event.gauge, event.reading_time)
        return found if is_same else None

    def _find_picture(self, entry: AlarmEntry, reading: Reading) -> bytes | None:
        """Return the picture of a reading. An older one would show other water.

        A reminder or an escalation may have no picture of its own, and then takes a newer one.
        """
        if path := self._recorder.folder.images.find(reading):
            try:
                return path.read_bytes()
            except OSError as error:
                log.warning("Cannot read the picture for a notice: %s", error.strerror)
        with self._lock:  # all senders ask at once
            if reading in self._drawn:
                return self._drawn[reading]
            held = self._find_in_memory(reading, entry.update in ("repeat", ESCALATED))
            if held is None or (overlay := held.draw()) is None:
                return None
            jpeg = evidence_jpeg(overlay)
            if held.reading.seq <= reading.seq:  # its own, which a later try must still find
                self._drawn[reading] = jpeg
            if len(self._drawn) > _MAX_PICTURES:
                del self._drawn[next(iter(self._drawn))]
            return jpeg

    def _find_in_memory(self, reading: Reading, takes_newer: bool) -> Illustration | None:
        """Return the held picture of a reading, or of a combined level's nearest member."""
        members = next((one.gauges for one in self._config.combined if one.id == reading.gauge), ())

        def fits(own: Reading) -> bool:
            if own.late != reading.late or own.level_m is None:
                return own.seq == reading.seq
            is_of_round = bool(members) and abs(own.moment - reading.moment) <= ROUND_SPAN
            is_same = own.seq == reading.seq or (is_of_round and own.seq < reading.seq)
            return is_same or (takes_newer and own.seq > reading.seq)

        held = map(self._recorder.evidence.newest.get, members or [reading.gauge])
        return min(
            (one for one in held if one and fits(one.reading)),
            key=lambda one: abs((one.reading.level_m or 0) - (reading.level_m or 0)),
            default=None,
        )


class _WatchedChannel:
    """Times a channel's deliveries, and keeps a notice that crashes it from blocking the rest."""

    def __init__(self, route: Route) -> None:
        self._channel: Channel = route.channel
        self._began_at: float | None = None

    @property
    def busy_s(self) -> float:
        """How long the delivery in progress has taken."""
        began_at = self._began_at
        return 0.0 if began_at is None else time.monotonic() - began_at

    def deliver(self, bulletin: Bulletin) -> None:
        self._began_at = time.monotonic()
        try:
            self._channel.deliver(bulletin)
        except DeliveryError:
            raise
        except Exception as error:  # noqa: BLE001 - its text may quote the address
            raise RejectedError(f"an internal error ({type(error).__name__})") from None
        finally:
            self._began_at = None


class Notifier:
    """The senders and the heartbeat of one configuration. No failure here stops the measuring.

    A target whose secret cannot be read is in `problems`, and keeps no other from being told.
    """

    def __init__(
        self,
        database: Database,
        config: Config,
        recorder: Recorder,
        find_link_url: Callable[[], str | None],
    ) -> None:
        self.problems: list[Problem] = []
        self.routes, self.heartbeat = open_targets(config, self.problems)
        self.queue = StationQueue(database, config, recorder)
        self._notices = NoticeLog(database)
        self._channels = {route.name: _WatchedChannel(route) for route in self.routes}
        links = LinkMaker(find_link_url, config.web.link_lifetime_s) if config.web else None
        self._senders = [
            NoticeSender(replace(one, channel=self._channels[one.name]), self.queue, links=links)
            for one in self.routes
        ]
        self._crashes: dict[str, str] = {}
        self._stopping = threading.Event()

    def start(self, supervisor: Supervisor, can_warn: Callable[[], bool]) -> list[threading.Thread]:
        """Start the threads. The heartbeat's address is called while `can_warn`."""
        for problem in self.problems:
            log.error("%s. It is told nothing until that is mended and reloaded", problem)
        jobs = {one.route.name: partial(self._run_sender, one) for one in self._senders}
        if self.heartbeat:
            jobs["the heartbeat"] = partial(self.heartbeat.run, can_warn, self._stopping)
        return [supervisor.spawn(name, job) for name, job in jobs.items()]

    def stop(self) -> None:
        """Make the threads end after the deliveries in progress. The rest stays queued."""
        self._stopping.set()
        for sender in self._senders:
            sender.stop()

    def targets(self) -> list[TargetState]:
        """Return the state of every target, and of the heartbeat."""
        counts = self._notices.counts()
        found = [
            TargetState(one.route.name, self._find_fault(one), counts.get(one.route.name, 0))
            for one in self._senders
        ]
        found += [TargetState(problem.key, problem.message) for problem in self.problems]
        return [*found, TargetState(HEARTBEAT, self.heartbeat.fault)] if self.heartbeat else found

    def reaches_anyone(self) -> bool:
        """Tell whether there is a target that is not known to fail."""
        return not all(map(self._find_fault, self._senders))

    def stalled(self) -> list[str]:
        """List the targets whose delivery has hung, which only a restart ends."""
        return [name for name, one in self._channels.items() if one.busy_s > STALL_S]

    def tidy(self) -> None:
        """Drop what has long waited for a target that is no longer there."""
        if not self.problems:  # or it may be one whose secret cannot be read
            for channel in self._notices.counts().keys() - self._channels.keys():
                self._notices.forget_orphans(channel, datetime.now(UTC).timestamp())

    def _find_fault(self, sender: NoticeSender) -> str | None:
        name = sender.route.name
        if self._channels[name].busy_s > SLOW_S:
            return "a delivery is stuck"
        return self._crashes.get(name) or sender.backoff.fault

    def _run_sender(self, sender: NoticeSender) -> None:
        name = sender.route.name
        while not self._stopping.is_set():
            try:
                if name in self._crashes:
                    sender.send_pending()
                    del self._crashes[name]
                sender.run()
            except Exception as error:
                if name not in self._crashes:
                    log.exception("The sender for %s has crashed; it starts again", name)
                self._crashes[name] = f"an internal error ({type(error).__name__})"
                self._stopping.wait(RESTART_S)
