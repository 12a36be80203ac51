"""Which cameras settle a doubt about a gauge, and how often they may be asked."""

import threading
from collections import Counter

from floodeye.config.model import Config

# The engine asks once a doubt, but alarms and gauges that share a camera could take turns for ever.
ASKS_A_SLOT = 2


class Confirming:
    """Any thread may call it."""

    def __init__(self, config: Config) -> None:
        live = {camera.id for camera in config.cameras if not camera.folder}
        live |= {rig.id for rig in config.rigs}
        own = config.watchers
        cameras = {gauge: {camera} for gauge, camera in own.items()}
        cameras |= {rule.id: {own[one] for one in rule.gauges} for rule in config.combined}
        self._cameras = {gauge: needed for gauge, needed in cameras.items() if needed <= live}
        self._asked: Counter[str] = Counter()
        self._lock = threading.Lock()

    def is_possible(self, gauge: str) -> bool:
        with self._lock:
            return gauge in self._cameras and self._asked[gauge] < ASKS_A_SLOT

    def ask(self, gauges: set[str]) -> set[str]:
        """The cameras to trigger."""
        with self._lock:
            self._asked.update(gauges)
        return {camera for gauge in gauges for camera in self._cameras[gauge]}

    def renew(self) -> None:
        """A new slot has begun."""
        with self._lock:
            self._asked.clear()
