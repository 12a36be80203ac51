"""Move a running station to another configuration, or leave it as it was.

A change comes from the station file, on SIGHUP, or from a pushed overlay. Either is on probation:
what worked before has to work under the new configuration, or the change is rolled back.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from floodeye.config.model import Config
from floodeye.config.services import Mqtt
from floodeye.errors import ConfigError, FloodeyeError
from floodeye.mqtt.probe import UNPROVEN_ADVICE, publish_once
from floodeye.remote.config import store_attachments
from floodeye.remote.overlay import check_overlay, unpack_attachments
from floodeye.station.health import CameraHealth
from floodeye.station.loop import RETRY_S, MainLoop
from floodeye.station.station import RunningStation
from floodeye.station.worker import GRACE_S, Worker
from floodeye.store.readings import LatestReadings

if TYPE_CHECKING:
    from floodeye.remote.messages import ConfigSet
    from floodeye.station.remote import RemoteControl

log = logging.getLogger(__name__)

TRIAL_BURSTS = 3  # that may fail in a row, so that one lorry in front of the lens undoes nothing
CONNECTING_S = 30.0


class ProbationError(FloodeyeError):
    """The new configuration lost something that worked."""


def reload_file(loop: MainLoop) -> None:
    """Read the station file again, and change to it."""
    source, change = loop.source, None
    try:
        file, config = source.read_again()
        change = ConfigChange(loop, config)
        change.apply()
    except FloodeyeError as error:
        if change:
            change.roll_back()
        log.error("Not reloaded; the running configuration stays. %s", error)
    else:
        source.file, source.misfit = file, None
        log.info("Reloaded %s", file.path)
    if loop.remote:
        loop.remote.announce(loop.station)


def apply_pushed_configs(loop: MainLoop) -> None:
    """Apply each new revision that remote control has verified, and report the outcome."""
    while (remote := loop.remote) and remote.verifier.configs:
        signed, state = remote.verifier.configs.popleft(), loop.source.state
        if signed.body.revision > state.revision:
            old_broker = loop.station.config.mqtt
            _apply_revision(loop, remote, signed.body, signed.digest)
            _report_outcome(loop, remote, old_broker)
        elif signed.digest != state.digest:  # the newest comes again on every connection
            reason = f"replayed: revision {signed.body.revision} is not above {state.revision}"
            remote.responder.refuse("config", signed.digest, reason)


def _apply_revision(
    loop: MainLoop, remote: "RemoteControl", pushed: "ConfigSet", digest: str
) -> None:
    source = loop.source
    log.info("Remote revision %d from %s has arrived", pushed.revision, pushed.by)
    origin = {"revision": pushed.revision, "digest": digest, "by": pushed.by}
    try:
        # Stored first, so that a revision that crashes the station is not tried again.
        source.store(**origin, outcome="applying", reason=None)
        check_overlay(pushed.overlay)
        store_attachments(
            loop.station.config.station.data_dir,
            unpack_attachments(pushed.overlay, pushed.attachments),
        )
        change = ConfigChange(loop, source.file.with_overlay(pushed.overlay))
    except FloodeyeError as error:
        source.conclude("refused", str(error), **origin)
        return
    if change.needs_probation:
        remote.announce(loop.station)
    try:
        change.apply()
        source.store(outcome="applied", running_revision=pushed.revision, overlay=pushed.overlay)
    except FloodeyeError as error:
        change.roll_back()
        source.conclude("rolled_back", str(error))
    else:
        source.misfit = None
        source.conclude("applied", change.caveat)


def _report_outcome(loop: MainLoop, remote: "RemoteControl", old_broker: Mqtt | None) -> None:
    """Announce the outcome, also on a broker that was left: the sender is still listening there."""
    message, config = remote.announce(loop.station), loop.station.config
    if old_broker and config.mqtt and old_broker.url != config.mqtt.url:
        try:
            loop.with_retries(lambda: publish_once(old_broker, config.station.id, message))
        except FloodeyeError as error:
            log.warning("The former broker has not heard the outcome. %s", error)


@dataclass(frozen=True)
class Requirement:
    """During probation, a camera has to give pictures, and its `gauges` a level."""

    camera: str
    gauges: tuple[str, ...]

    def failure(self, health: CameraHealth, latest: Mapping[str, LatestReadings]) -> str | None:
        """Say why the newest burst does not meet the requirement. Return None if it does."""
        if health.state in ("waiting", "lost", "stalled"):
            reasons = ", ".join(health.reasons) or health.state
            return f"camera {self.camera} gave no picture ({reasons})"
        for gauge in self.gauges:
            if (last := latest[gauge].last) and last.quality == "blind":
                return f"gauge {gauge} read before, and is now blind ({', '.join(last.reasons)})"
        return None


class ConfigChange:
    """One change of configuration.

    Creating it validates `new` without disturbing the station, and raises `FloodeyeError` if that
    fails. `caveat` says what the probation could not show.
    """

    def __init__(self, loop: MainLoop, new: Config) -> None:
        self._loop, self._old, self._new = loop, loop.station.config, new
        old = self._old
        self._final = self._build(new)
        old_references = {camera.id: camera.reference for camera in old.cameras}
        for camera in new.cameras:
            fault = self._final.reference_faults.get(camera.id)
            if fault and camera.reference != old_references.get(camera.id):
                raise ConfigError(fault)
        known = loop.station.notifier.problems
        if problems := [one for one in self._final.notifier.problems if one not in known]:
            raise ConfigError("; ".join(map(str, problems)))
        if (old.cameras, old.gauges, old.rigs) != (new.cameras, new.gauges, new.rigs):
            self._await_baseline()
        self._requirements = list(find_requirements(old, new, loop.station.recorder.latest()))
        self._changes_broker = new.mqtt is not None and old.mqtt != new.mqtt
        self.caveat: str | None = None

    @property
    def needs_probation(self) -> bool:
        """Whether the change could lose a camera, a gauge or the broker."""
        return bool(self._requirements) or self._changes_broker

    def apply(self) -> None:
        """Make the change. If this raises `FloodeyeError`, call `roll_back`.

        The broker changes last, and is kept from the moment that it accepts the station. So no
        message is ever handed to a broker that is then given up.
        """
        loop = self._loop
        if self._changes_broker:
            loop.with_retries(self._try_broker)
        if self._requirements:
            trial = trial_config(self._old, self._new)
            loop.switch(self._final if trial == self._new else self._build(trial))
            for requirement in self._requirements:
                self._try_camera(requirement)
        if loop.station is not self._final:
            loop.switch(self._final)
        link = self._final.publisher if self._changes_broker else None
        if link and not loop.wait_for(lambda: link.has_connected, CONNECTING_S):
            raise ProbationError(f"the new broker did not take the link: {link.fault}")

    def roll_back(self) -> None:
        """Return to the former configuration, if the station has left it."""
        if self._loop.station.config is self._old:
            return
        try:
            self._loop.switch(self._build(self._old))
        except FloodeyeError as error:  # a file that it named has been changed meanwhile
            log.error("Cannot return to the former configuration, so the new one stays: %s", error)

    def _build(self, config: Config) -> RunningStation:
        return self._loop.in_background(lambda: self._loop.build(config))

    def _await_baseline(self) -> None:
        """Wait for a cycle: just after a rollback, the last readings are the failed trial's."""
        workers = self._loop.station.workers.values()
        limit_s = max((worker.deadline_s for worker in workers), default=0) + GRACE_S
        self._loop.wait_for(lambda: all(worker.cycles for worker in workers), limit_s)

    def _try_broker(self) -> None:
        assert self._new.mqtt is not None
        station, link = self._loop.station, self._loop.station.publisher
        topics = link.subscription.topics if link and link.subscription else ()
        # Not retained: if this broker is given up, it must not show a station that is not there.
        status = replace(station.status.online(), retain=False)
        is_proven = publish_once(self._new.mqtt, self._new.station.id, status, topics)
        if link and link.proven and not is_proven:
            raise ProbationError(f"{self._new.mqtt.url} {UNPROVEN_ADVICE}")

    def _try_camera(self, requirement: Requirement) -> None:
        station, camera = self._loop.station, requirement.camera
        worker = station.workers[camera]
        is_inbox = any(one.folder for one in self._new.cameras if one.id == camera)
        cycles, failure = 0, None
        for attempt in range(TRIAL_BURSTS):
            if attempt:
                self._loop.sleep(RETRY_S)
                cycles = worker.cycles
                station.measure_now(camera)
            self._await_cycle(worker, cycles)
            health = worker.health(station.schedule.every_s)
            if is_inbox and health.state == "waiting":
                self.caveat = f"camera {camera} had no new file to try the change on"
                return
            if not (failure := requirement.failure(health, station.recorder.latest())):
                return
        raise ProbationError(failure)

    def _await_cycle(self, worker: Worker, done: int) -> None:
        self._loop.wait_for(lambda: worker.cycles > done, worker.deadline_s + GRACE_S)


def find_requirements(
    old: Config, new: Config, latest: Mapping[str, LatestReadings]
) -> Iterator[Requirement]:
    """Yield a requirement for each camera or rig whose settings change, and that worked before."""
    before, after = _measuring_settings(old), _measuring_settings(new)
    lasts = {gauge: latest[gauge].last for gauge in old.source_by_gauge}
    broken = {
        old.source_by_gauge[gauge] for gauge, last in lasts.items() if last and not last.frames
    }
    read = {gauge for gauge, last in lasts.items() if last and last.quality != "blind"}
    # A new name may stand for an old camera or gauge, and then inherits its requirement.
    camera_left = bool(before.keys() - after.keys() - broken)
    gauge_left = bool(read - new.source_by_gauge.keys())
    for camera, settings in after.items():
        ids = (gauge for gauge, source in new.source_by_gauge.items() if source == camera)
        gauges = tuple(id_ for id_ in ids if id_ in read or (gauge_left and id_ not in lasts))
        worked = camera not in broken if camera in before else camera_left
        if settings != before.get(camera) and (worked or gauges):
            yield Requirement(camera, gauges)


def trial_config(old: Config, new: Config) -> Config:
    """Return `new` without the changes that a rollback could not undo.

    Messages handed to a wrong broker are gone, and an alarm that is removed or given another
    meaning forgets that it was raised.
    """
    meanings = {(alarm.id, alarm.kind, alarm.gauge) for alarm in new.alarms}
    leaving = {one.id: one for one in old.alarms if (one.id, one.kind, one.gauge) not in meanings}
    alarms = {alarm.id: alarm for alarm in new.alarms} | leaving
    return new.model_copy(update={"mqtt": old.mqtt, "alarms": tuple(alarms.values())})


def _measuring_settings(config: Config) -> dict[str, object]:
    """Return all that decides what each watched camera and each rig reads."""
    cameras = {camera.id: camera for camera in config.cameras}
    rigs: dict[str, object] = {rig.id: (rig, config.cameras_of(rig)) for rig in config.rigs}
    return rigs | {
        id_: (cameras[id_], [gauge for gauge in config.gauges if gauge.camera == id_])
        for id_ in dict.fromkeys(gauge.camera for gauge in config.gauges)
    }
