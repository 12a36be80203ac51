"""What a new configuration has to show before it is kept. Values only: no clock, no waiting."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from floodeye.config.model import Config
from floodeye.station.health import CameraHealth

BURSTS = 3  # that may fail in a row, so that one lorry before the lens undoes nothing

Latest = Mapping[str, Mapping[str, Any]]  # as `Recorder.latest` gives it


@dataclass(frozen=True)
class Duty:
    """A camera has to give pictures, and its `gauges` a level."""

    camera: str
    gauges: tuple[str, ...]

    def fault(self, health: CameraHealth, latest: Latest) -> str | None:
        """What is wrong after the newest burst; None if the duty is done."""
        if health.state in ("waiting", "lost", "stalled"):
            reasons = ", ".join(health.reasons) or health.state
            return f"camera {self.camera} gave no picture ({reasons})"
        for gauge in self.gauges:
            if (last := latest[gauge]["last"]) and last["quality"] == "blind":
                return f"gauge {gauge} read before, and is now blind ({', '.join(last['reasons'])})"
        return None


def duties(old: Config, new: Config, latest: Latest) -> Iterator[Duty]:
    """Only what changed is on trial, and only what worked has to go on working."""
    before, after = _views(old), _views(new)
    lasts = {gauge: latest[gauge]["last"] for gauge in old.watchers}
    broken = {old.watchers[gauge] for gauge, last in lasts.items() if last and not last["frames"]}
    read = {gauge for gauge, last in lasts.items() if last and last["quality"] != "blind"}
    # A new name may stand for an old camera or gauge, and then inherits its duty.
    camera_left = bool(before.keys() - after.keys() - broken)
    gauge_left = bool(read - new.watchers.keys())
    for camera, view in after.items():
        ids = (gauge for gauge, watcher in new.watchers.items() if watcher == camera)
        gauges = tuple(id_ for id_ in ids if id_ in read or (gauge_left and id_ not in lasts))
        worked = camera not in broken if camera in before else camera_left
        if view != before.get(camera) and (worked or gauges):
            yield Duty(camera, gauges)


def on_trial(old: Config, new: Config) -> Config:
    """`new`, but for what a rollback could not undo.

    Messages handed to a wrong broker are gone, and an alarm that is removed or given another
    meaning forgets that it was raised.
    """
    meanings = {(alarm.id, alarm.kind, alarm.gauge) for alarm in new.alarms}
    leaving = {one.id: one for one in old.alarms if (one.id, one.kind, one.gauge) not in meanings}
    alarms = {alarm.id: alarm for alarm in new.alarms} | leaving
    return new.model_copy(update={"mqtt": old.mqtt, "alarms": tuple(alarms.values())})


def _views(config: Config) -> dict[str, object]:
    """By watched camera and by rig, all that decides what it reads."""
    cameras = {camera.id: camera for camera in config.cameras}
    rigs: dict[str, object] = {rig.id: (rig, config.cameras_of(rig)) for rig in config.rigs}
    return rigs | {
        id_: (cameras[id_], [gauge for gauge in config.gauges if gauge.camera == id_])
        for id_ in dict.fromkeys(gauge.camera for gauge in config.gauges)
    }
