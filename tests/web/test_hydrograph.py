import re
import subprocess
import sys
from datetime import timedelta
from zoneinfo import ZoneInfo

from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from floodeye.formats.hydrograph_panel import Threshold
from floodeye.web.hydrograph import render_hydrograph, time_ticks
from tests.records import START, reading


def lines(svg):
    """Return the number of points in each stretch of the trace."""
    [trace] = etree.fromstring(svg).xpath("//path[@class='trace']/@d")
    return [len(run.split()) for run in trace.split("M")[1:]]


def test_only_good_levels_are_joined_and_the_rest_are_marked():
    odd = {
        2: reading(None, 2),
        5: reading(3, 5, range="above"),
        8: reading(9, 8, quality="suspect"),
    }
    svg = render_hydrograph([odd.get(minute, reading(1, minute)) for minute in range(11)])
    assert lines(svg) == [2, 2, 2, 2]
    assert re.findall(r'class="mark (\w+)"', svg) == ["blind", "above", "suspect"]


def test_a_pause_breaks_the_line_and_a_change_of_pace_does_not():
    minutes = [*range(0, 90, 15), *range(90, 100), *range(300, 305)]
    assert lines(render_hydrograph([reading(1, minute) for minute in minutes])) == [16, 5]


def test_a_steady_rise_stays_one_line_when_a_store_has_thinned_it():
    minutes = [slot * 180 + offset for slot in range(40) for offset in (0, 175)]
    assert lines(render_hydrograph([reading(minute / 1e4, minute) for minute in minutes])) == [80]


def test_a_level_at_a_threshold_is_drawn_on_its_line_and_text_stays_text():
    threshold = Threshold("<b>&", 2.0)
    svg = render_hydrograph([reading(1), reading(2, 1)], thresholds=[threshold])
    tree = etree.fromstring(svg)
    first, last = map(float, re.findall(r",([\d.]+)", tree.xpath("//*[@class='trace']/@d")[0]))
    [line] = tree.xpath("//g[@class='threshold warning']")
    assert first > last == float(line[0].get("y1").rstrip("%"))
    assert line[1].text == "<b>& 2 m"


def test_ticks_are_round_on_the_local_clock():
    ticks = time_ticks(START, START + timedelta(days=1), ZoneInfo("Asia/Kathmandu"))
    assert [tick[1] for tick in ticks[:2]] == ["06:00", "09:00"]
    assert ticks[0][0] == START.timestamp() + 15 * 60


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.none() | st.floats(-1e8, 1e8), st.integers(0, 10**7)), max_size=8))
def test_any_series_stays_inside_the_plot(points):
    svg = render_hydrograph([reading(*point) for point in points])
    assert ("No readings" in svg) == (not points)
    for path in etree.fromstring(svg).xpath("//path/@d"):
        assert all(0 <= float(number) <= 100 for number in re.findall(r"[^MZ, ]+", path))


def test_the_pages_do_not_load_matplotlib():
    code = "import sys, floodeye.web.station.app, floodeye.web.centre.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "matplotlib" not in loaded
