"""How long the centre's pages take with a large record, while 1,000 stations are sending.

python benchmarks/centre_pages.py [--postgres] [--readings N] [--events N]

Needs Mosquitto, and a few GB in the temporary folder. It stores 10 million made-up readings on one
gauge and 10 million across 1,000 stations. The first round is cold: it begins as
the centre starts. Exits with 1 if any answer takes over 300 ms.
"""

import argparse
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from benchmarks.centre_record import fill_database
from benchmarks.centre_rig import STATIONS, rig
from floodeye.web.centre.overview import POLL_S
from floodeye.web.centre.station import SPANS

ROUNDS = 10


def list_pages(other):
    """Return the paths to fetch, by name. `other` is a station with a short record."""
    shared = ("/", "/history", "/public", "/api/v1/stations", "/api/v1/history")
    found = {path: path for path in shared} | {"/thumbnails/ANY.jpg": f"/thumbnails/{other}.jpg"}
    for name, station in (("long", STATIONS[0]), ("short", other)):
        paths = [f"/stations/{{}}?span={span}" for span in SPANS]
        paths += [
            "/stations/{}/record",
            "/api/v1/stations/{}",
            "/api/v1/stations/{}/gauges/creek/readings",
        ]
        found |= {path.format(name.upper()): path.format(station) for path in paths}
    return found


def write_sites():
    """Return TOML that puts every station on the map, and as many as may be on the public page."""
    entries = (
        f'[[stations]]\nid = "{station}"\nriver = "River {number // 20}"\n'
        f"latitude = {45 + number % 37 / 5}\nlongitude = {number / 60}\n"
        for number, station in enumerate(STATIONS)
    )
    return "".join(entries) + f"[public]\nstations = {STATIONS[:500]}\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--postgres", action="store_true")
    parser.add_argument("--readings", type=int, default=20_000_000)
    parser.add_argument("--events", type=int, default=100, help="of each station")
    options, took_ms = parser.parse_args(), {}

    def fetch(name, path, pause_s=0.0):
        start = time.perf_counter()
        answer = centre.http.get(path).raise_for_status()
        took_ms.setdefault(name, []).append(1000 * (time.perf_counter() - start - pause_s))
        return answer

    with rig(options.postgres) as centre:
        fill_database(centre.database, options.readings, options.events)
        with centre._config.open("a") as config:
            config.write(write_sites())
        centre.start()
        with centre.stations_sending():
            for other in STATIONS[1 : ROUNDS + 1]:
                for name, path in list_pages(other).items():
                    fetch(name, path)
                cursor = ""
                for turn in ("first", "second", "third", "fourth"):  # three bring every row
                    name, path = f"/news, {turn}, less its pause", f"/news?cursor={cursor}"
                    cursor = fetch(name, path, POLL_S).json()["cursor"]
                time.sleep(1)
    for name, times in took_ms.items():
        print(f"{name:48} median {statistics.median(times):4.0f} ms, worst {max(times):4.0f} ms")
    return int(max(map(max, took_ms.values())) > 300)


if __name__ == "__main__":
    sys.exit(main())
