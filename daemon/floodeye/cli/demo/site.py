"""The station file and reference image of the rendered river."""

import json
from pathlib import Path

from PIL import Image

from floodeye.sim.scene import RANGE_M, Scene

STATION = "demo"
THRESHOLDS_M = {"watch": 1.2, "warning": 2.0, "emergency": 2.7}
"""By severity, which is also each alarm's id."""
FORECAST, HORIZON_S = "forecast", 15
"""The id of the alarm that expects the emergency level, and how far it looks ahead."""

_STATION_FILE = """\
[station]
id = "{station}"
data_dir = "data"

[[cameras]]
id = "bridge"
source = "sim:{scenario}"
reference = "reference.png"

[[gauges]]
id = "quay"
camera = "bridge"
region = {region}

[gauges.surface]
kind = "marks"
marks = {marks}

[schedule]
every_s = 1

[mqtt]
url = "mqtt://127.0.0.1:{port}"
"""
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


def write_site(folder: Path, scenario: str, port: int) -> Path:
    """Survey the scene at low water, as a technician would. Returns the station file."""
    scene = Scene()
    Image.fromarray(scene.frame(RANGE_M[0] + 0.5)[..., ::-1]).save(folder / "reference.png")
    region, marks = json.dumps(scene.region), json.dumps(scene.marks)
    text = _STATION_FILE.format(
        station=STATION, scenario=scenario, region=region, marks=marks, port=port
    )
    for severity, level_m in THRESHOLDS_M.items():
        text += _ALARM.format(severity=severity, level_m=level_m)
    path = folder / "station.toml"
    path.write_text(text + FORECAST_ALARM, encoding="utf-8")
    return path
