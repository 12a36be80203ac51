"""Write the files of the demo's three stations and its centre, as a user would write them."""

import json
from functools import cache
from pathlib import Path

from PIL import Image

from floodeye.remote.signing import create_key, format_public_key
from floodeye.sim.scene import RANGE_M, Scene

STATION = "demo"  # the id of a station that stands alone
RIVER, LAKE, SILENT = "gorge", "glacier-lake", "ford"
THRESHOLDS_M = {"watch": 1.2, "warning": 2.0, "emergency": 2.7}  # by severity, also each alarm's id
FORECAST, HORIZON_S = "forecast", 15  # the alarm that expects the emergency level
PHONES, ESCALATE_S = ("duty-officer", "deputy"), 10  # the second is told only if nobody answers
# The demo succeeds once these have arrived, as `station/alarm`.
EXPECTED_ALARMS = (*(f"{RIVER}/{id_}" for id_ in THRESHOLDS_M), f"{LAKE}/low", f"{SILENT}/silent")

_STATION_FILE = """\
[station]
id = "{station}"
data_dir = "data"
{place}
[[cameras]]
id = "bridge"
source = "sim:{scenario}"
reference = "reference.png"

[[gauges]]
id = "{gauge}"
camera = "bridge"
region = {region}

[gauges.surface]
kind = "marks"
marks = {marks}

[schedule]
every_s = {every_s}

[mqtt]
url = "mqtt://127.0.0.1:{port}"
"""
_RATING = "level,discharge\n0,2\n0.5,9\n1,21\n2,58\n3,110\n3.5,140\n"
_ALARM = """
[[alarms]]
id = "{severity}"
gauge = "quay"
kind = "above"
severity = "{severity}"
level_m = {level_m}
"""
FORECAST_ALARM = f"""
[[alarms]]
id = "{FORECAST}"
gauge = "quay"
kind = "forecast"
severity = "warning"
level_m = {THRESHOLDS_M["emergency"]}
horizon_s = {HORIZON_S}
window_s = 3
"""
_LAKE_ALARMS = """
[[alarms]]
id = "draining"
gauge = "shore"
kind = "fall"
severity = "emergency"
rate_m_per_h = 150
window_s = 8

[[alarms]]
id = "low"
gauge = "shore"
kind = "below"
severity = "warning"
level_m = {low_m}
"""
# A flood that takes a minute needs a picture every few seconds for its time-lapse.
_PICTURES = """
[storage]
evidence_every_s = 2
snapshot_every_s = 12
snapshots_mb_per_day = 5000
"""
_CENTRE_FILE = """\
[mqtt]
url = "mqtt://127.0.0.1:{broker_port}"

[web]
port = {web_port}

[signing]
key_file = "centre.key"

[display]
timezone = "Europe/Zurich"

[map]
background_file = "valley.geojson"

[public]
title = "Demo valley"
stations = ["{river}", "{lake}", "{silent}"]
pictures = ["{river}"]

[[webhooks]]
id = "demo"
url = "http://127.0.0.1:{webhook_port}/"

[[notices]]
id = "{first}"
url = "json://127.0.0.1:{webhook_port}/{first}"

[[notices]]
id = "{second}"
url = "json://127.0.0.1:{webhook_port}/{second}"
stations = ["{river}"]
after_s = {after_s}
"""
_PLACE = """\
name = "{}"
river = "{}"
latitude = {}
longitude = {}
local_timezone = "Europe/Zurich"
trust_clock = true
"""
# Longitudes and latitudes of two made-up rivers, for the map.
_RIVERS = [
    [
        [8.12, 46.57],
        [8.11, 46.59],
        [8.07, 46.6],
        [8.05, 46.62],
        [8.04, 46.65],
        [8.0, 46.68],
        [8.0, 46.75],
    ],
    [[7.88, 46.6], [7.92, 46.61], [7.93, 46.64], [7.96, 46.65], [8.0, 46.68]],
]
_PLACES = {
    RIVER: _PLACE.format("Gorge Bridge", "Demo River", 46.62, 8.05),
    LAKE: _PLACE.format("Glacier Lake", "Demo River", 46.57, 8.12),
    SILENT: _PLACE.format("Old Ford", "Mill Stream", 46.65, 7.96),
}


def write_valley(
    folder: Path, scenario: str, broker_port: int, web_port: int, webhook_port: int
) -> tuple[Path, dict[str, Path]]:
    """Write all the demo's files. Return the centre's file, and each station's by its id."""
    trust = (
        f'\n[remote]\ntrusted_keys = ["{format_public_key(create_key(folder / "centre.key"))}"]\n'
    )
    for station in (RIVER, LAKE, SILENT):
        (folder / station).mkdir()
    lake_alarms = _LAKE_ALARMS.format(low_m=2.7 if scenario == "flash" else 1.8)  # ends sooner
    # The other two measure less often, so that all three fit on two cores.
    stations = {
        RIVER: write_site(folder / RIVER, scenario, broker_port, RIVER),
        LAKE: _write_station(folder / LAKE, "outburst", broker_port, LAKE, "shore", 2, lake_alarms),
        SILENT: _write_station(folder / SILENT, "calm", broker_port, SILENT, "pier", 2),
    }
    for path in stations.values():
        path.write_text(path.read_text(encoding="utf-8") + trust + _PICTURES, encoding="utf-8")
    (folder / RIVER / "rating.csv").write_text(_RATING, encoding="utf-8")
    with stations[RIVER].open("a", encoding="utf-8") as file:
        file.write('\n[gauges.rating]\nfile = "rating.csv"\n\n[web]\nport = 0\n')
    rivers = json.dumps({"type": "MultiLineString", "coordinates": _RIVERS})
    (folder / "valley.geojson").write_text(rivers, encoding="utf-8")
    text = _CENTRE_FILE.format(
        broker_port=broker_port,
        web_port=web_port,
        webhook_port=webhook_port,
        river=RIVER,
        lake=LAKE,
        silent=SILENT,
        first=PHONES[0],
        second=PHONES[1],
        after_s=ESCALATE_S,
    )
    (centre := folder / "centre.toml").write_text(text, encoding="utf-8")
    return centre, stations


def write_site(folder: Path, scenario: str, port: int, station: str = STATION) -> Path:
    """Write a river station with its flood alarms, and return its station file."""
    levels = [_ALARM.format(severity=name, level_m=limit) for name, limit in THRESHOLDS_M.items()]
    alarms = "".join(levels) + FORECAST_ALARM
    return _write_station(folder, scenario, port, station, "quay", 1, alarms)


def _write_station(
    folder: Path, scenario: str, port: int, station: str, gauge: str, every_s: int, alarms: str = ""
) -> Path:
    """Write a reference image and a station file, and return the latter."""
    picture, survey = _survey_scene()
    picture.save(folder / "reference.png", compress_level=1)
    keys = {"station": station, "place": _PLACES.get(station, ""), "gauge": gauge} | survey
    text = _STATION_FILE.format(scenario=scenario, every_s=every_s, port=port, **keys)
    path = folder / "station.toml"
    path.write_text(text + alarms, encoding="utf-8")
    return path


@cache
def _survey_scene() -> tuple[Image.Image, dict[str, str]]:
    """Survey the scene at low water, as a technician would: a picture, a region and marks."""
    scene = Scene()
    picture = Image.fromarray(scene.frame(RANGE_M[0] + 0.5)[..., ::-1])
    return picture, {"region": json.dumps(scene.region), "marks": json.dumps(scene.marks)}
