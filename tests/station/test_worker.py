import itertools

from floodeye.capture.burst import Burst
from floodeye.errors import CaptureError
from floodeye.link.topics import Topics
from floodeye.station.recorder import Recorder
from floodeye.station.sources import LiveSource
from floodeye.station.worker import Worker
from floodeye.store.outbox import Outbox
from tests.records import reading


def test_a_stop_cuts_a_long_burst_short_and_records_nothing_of_it(database):
    seen = []

    def measure(burst):
        try:
            for frame in burst.frames():
                seen.append(frame)
                worker.stop()
        except CaptureError:
            pass
        return [reading(None)]

    source = LiveSource(lambda now: Burst(now, "long", lambda: itertools.repeat("frame", 1000)))
    worker = Worker(source, measure, Recorder(database, Topics("ford"), [], lambda: None))
    worker.cycle()
    assert (len(seen), Outbox(database).depth()) == (1, 0)
