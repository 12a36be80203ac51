import math
import subprocess
import sys
from dataclasses import replace

import pytest

from floodeye.config.load import load_config
from floodeye.errors import ConfigError
from floodeye.flow.rating import Rating, load_ratings
from floodeye.formats.ratings import Curve, Segment
from tests.needs import CHECKOUT
from tests.records import reading

# Q = 10 (h - 0.5)^2, gauged from 2.5 to 40 m3/s
RATING = Rating(
    Curve(
        segments=[Segment(level_m=1, discharge_m3_s=2.5, zero_m=0.5, exponent=2)],
        gauged_m=(1, 2.5),
        band=[(1, 0.05)],
    )
)


@pytest.mark.parametrize(
    ("level_m", "changes", "discharge", "source", "reasons"),
    [
        (1.5, {}, 10, "rated", ()),
        (2.5, {}, 40, "rated", ()),
        (3.5, {}, 90, "extrapolated", ()),
        (9.0, {}, 120, "extrapolated", ("beyond_rating",)),
        (0.7, {}, 0.4, "extrapolated", ()),
        (0.2, {}, 0, "extrapolated", ()),
        (1.5, {"range": "above"}, 10, "rated", ("level_bound",)),
        (1.5, {"range": "below"}, 10, "rated", ("level_bound",)),
        (1.5, {"quality": "suspect"}, 10, "rated", ("level_doubtful",)),
        (1.5, {"flow_reasons": ("dark",)}, 10, "rated", ("dark",)),
        (None, {}, None, None, ()),
    ],
)
def test_a_reading_gets_its_discharge_and_marks(level_m, changes, discharge, source, reasons):
    got = RATING.describe(reading(level_m, **changes))
    assert (got.discharge_m3_s, got.discharge_source) == (discharge, source)
    assert got.flow_reasons == reasons
    assert RATING.describe(got) == got


def test_a_measured_discharge_is_kept():
    measured = reading(1.5, discharge_m3_s=12.0, discharge_source="measured")
    assert RATING.describe(measured) == measured


def test_the_sigma_grows_with_the_levels_and_beyond_the_gaugings():
    assert RATING.rate(1.5).sigma_m3_s == pytest.approx(0.5)
    assert RATING.describe(reading(1.5, sigma_m=0.06)).discharge_sigma_m3_s == 1.3  # 0.5 and 1.2
    assert RATING.rate(3.5).sigma_m3_s == pytest.approx(90 * math.hypot(0.05, 0.2 * math.log(2.25)))
    assert RATING.rate(0.2).sigma_m3_s == pytest.approx(math.hypot(0.125, 0.5))


def test_with_no_extrapolation_the_top_is_rated_and_all_above_a_bound():
    strict = replace(RATING, extrapolation_limit=1)
    assert not strict.rate(2.5).is_bound
    assert strict.rate(2.6).is_bound
    assert strict.rate(2.6).m3_s == pytest.approx(40)


def test_a_gauges_table_is_loaded_on_its_datum_and_a_fault_names_the_key(tmp_path):
    text = (CHECKOUT / "config" / "station.toml").read_text()
    keys = 'rating = { file = "q.csv", gauge_zero_m = 100, table_error = 0.2 }'
    (tmp_path / "s.toml").write_text(text.replace('\nid = "staff"', f'\n{keys}\nid = "staff"'))
    config = load_config(tmp_path / "s.toml")
    with pytest.raises(ConfigError, match=r"rating\.file of staff: .*q\.csv"):
        load_ratings(config)
    (tmp_path / "q.csv").write_text("level_m,discharge_m3_s\n100.5,0\n101,2.5\n102.5,40\n")
    ((gauge, rating),) = load_ratings(config).items()
    assert gauge == "staff"
    assert rating.rate(1.5) == (pytest.approx(10), pytest.approx(2), "rated", False)
    assert (rating.rate(0.5).m3_s, rating.rate(0.5).source) == (0, "rated")


@pytest.mark.slow
def test_a_station_loads_no_heavy_library_for_a_rating():
    code = "import sys, floodeye.flow.rating; print({'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
