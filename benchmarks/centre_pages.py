"""How long the centre's pages take with a large record, while 1,000 stations are sending.

python benchmarks/centre_pages.py [--postgres]

Needs Mosquitto, and a few GB in the temporary folder. It stores 10 million made-up readings on one
gauge and 10 million across 1,000 stations. Exits with 1 if any answer takes over 300 ms.
"""

import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from benchmarks.centre_record import fill_database
from benchmarks.centre_rig import STATIONS, rig
from floodeye.web.centre.station import SPANS

ROUNDS = 10


def list_pages(other):
    """Return the paths to fetch, by name. `other` is a station with a short record."""
    found = {path: path for path in ("/", "/history", "/api/v1/stations", "/api/v1/history")}
    for name, station in (("long", STATIONS[0]), ("short", other)):
        paths = [f"/stations/{{}}?span={span}" for span in SPANS]
        paths += ["/api/v1/stations/{}", "/api/v1/stations/{}/gauges/creek/readings"]
        found |= {path.format(name.upper()): path.format(station) for path in paths}
    return found


def main():
    took_ms = {}
    with rig("--postgres" in sys.argv) as centre:
        fill_database(centre.database, 20_000_000)
        centre.start()
        with centre.stations_sending():
            for other in STATIONS[1 : ROUNDS + 1]:
                for name, path in list_pages(other).items():
                    start = time.perf_counter()
                    centre.http.get(path).raise_for_status()
                    took_ms.setdefault(name, []).append(1000 * (time.perf_counter() - start))
                time.sleep(1)
    for name, times in took_ms.items():
        print(f"{name:48} median {statistics.median(times):4.0f} ms, worst {max(times):4.0f} ms")
    return int(max(map(max, took_ms.values())) > 300)


if __name__ == "__main__":
    sys.exit(main())
