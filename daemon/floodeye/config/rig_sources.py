"""Which cameras can serve a rig."""

from collections.abc import Iterator

from floodeye.config.model import Config
from floodeye.config.problems import Problem


def source_problems(config: Config) -> Iterator[Problem]:
    users = [*{one.camera for one in config.gauges}, *(c for r in config.rigs for c in r.cameras)]
    for rig in config.rigs:
        for camera in config.cameras_of(rig):
            key = f"rigs[{rig.id}].cameras"
            if camera.kind in ("inbox", "video", "sim"):
                fix = "give a live camera, or measure recordings with `floodeye stereo`"
                yield Problem(key, f'"{camera.id}" is not live; {fix}')
            elif camera.kind in ("device", "command") and users.count(camera.id) > 1:
                # A wave record would keep it from a gauge for minutes.
                yield Problem(key, f'"{camera.id}" serves one user at a time; give the rig its own')
