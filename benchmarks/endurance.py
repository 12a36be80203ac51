"""A running station's latency, memory and leaks, with an HTTP camera and a real broker.

usage: python benchmarks/endurance.py latency | idle | soak [CYCLES]
"""

import json
import re
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.brokers import Broker
from tests.faults.river import River
from tests.stations import Station

FULL_HD, SMALL = (1920, 1080), (320, 240)
ALARMS = 20


def started(stack, size, flooded, **pace):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    broker = Broker(folder).start()
    stack.callback(broker.stop)
    river = stack.enter_context(closing(River(size, flooded)))
    subscriber = broker.subscribe("floodeye/ford/alarm/high")
    station = Station(river.station_file(folder, broker.url, **pace), folder / "station.log")
    stack.callback(station.stop)
    return station, river, subscriber


def family(station):
    daemon = psutil.Process(station.process.pid)
    return [daemon, *daemon.children(recursive=True)]


def resident_mb(processes):
    total = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def latency(stack):
    """From the request for a burst's last frame to the alarm's arrival."""
    delays_s, peak_mb, states = [], 0, ["cleared"]
    pace = {"every_s": 7, "fast_s": 7, "frames": 16}
    station, river, subscriber = started(stack, FULL_HD, lambda: states[-1] != "raised", **pace)

    def hear(_client, _data, message):
        states.append(json.loads(message.payload)["state"])
        if states[-1] == "raised":
            delays_s.append(time.monotonic() - river.served_at)

    subscriber.client.on_message = hear
    deadline = time.monotonic() + 60 * ALARMS
    while len(delays_s) < ALARMS and time.monotonic() < deadline:
        peak_mb = max(peak_mb, resident_mb(family(station)))
        time.sleep(0.1)
    median_s, late_s = np.percentile(delays_s, [50, 95])
    print(f"{len(delays_s)} alarms: median {median_s:.2f} s, 95th percentile {late_s:.2f} s")
    print(f"all processes at their peak: {peak_mb:.0f} MB")


def idle(stack):
    station, *_ = started(stack, FULL_HD, lambda: False, every_s=86_400, frames=16)
    station.wait_for_log(" wall ")
    time.sleep(5)
    print(f"idle: {family(station)[0].cpu_percent(60):.2f} % of one core")


def soak(stack, cycles=10_000):
    """Small pictures, since the cycles are many. The river floods every 20 s."""
    station, *_ = started(stack, SMALL, lambda: time.monotonic() % 20 < 10, fast_s=0)
    for cycle in np.linspace(0, int(cycles), 11)[1:].astype(int):
        while not re.search(f"#{cycle} wall", station.log):
            assert station.process.poll() is None, station.log[-2000:]
            time.sleep(5)
        daemon, *children = family(station)
        # A burst in progress holds memory and descriptors, so take the least of many looks.
        looks = [time.sleep(0.02) or (resident_mb([daemon]), daemon.num_fds()) for _ in range(200)]
        memory_mb, descriptors = np.min(looks, axis=0)
        print(
            f"cycle {cycle}: {memory_mb:.1f} MB, {descriptors:.0f} descriptors, "
            f"{daemon.num_threads()} threads, {len(children)} children",
            flush=True,
        )


if __name__ == "__main__":
    with ExitStack() as resources:
        {"latency": latency, "idle": idle, "soak": soak}[sys.argv[1]](resources, *sys.argv[2:])
