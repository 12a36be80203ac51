import csv
import io
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from floodeye.errors import UsageError
from floodeye.formats.export import Series, format_csv, format_fews, parse_period
from floodeye.readings import utc_text
from tests.records import reading

PI = "{http://www.wldelft.nl/fews/PI}"
ZURICH = ZoneInfo("Europe/Zurich")


def rows(*readings):
    return list(csv.DictReader(io.StringIO("".join(format_csv(readings)), newline="")))


def document(*readings):
    series = Series("ford", "staff", readings[0].time, readings[-1].time, iter(readings))
    return etree.fromstring("".join(format_fews([series])).encode())


def events(*readings):
    return [dict(event.attrib) for event in document(*readings).iter(f"{PI}event")]


@pytest.mark.parametrize(
    ("one", "cells", "event"),
    [
        (reading(-1.25), ("-1.25", "", "1"), ("-1.25", "0")),
        (reading(0.0), ("0.0", "", "1"), ("0.0", "0")),
        (reading(1.5, quality="suspect"), ("1.5", "", "3"), ("1.5", "3")),
        (reading(1.5, time_suspect=True), ("1.5", "", "3"), ("1.5", "3")),
        (reading(3.0, range="above"), ("", "3.0", "3"), ("3.0", "6")),
        (reading(0.1, range="below"), ("", "0.1", "3"), ("0.1", "6")),
        (reading(1.5, simulated=True), ("1.5", "", "4"), ("1.5", "6")),
        (reading(None), ("", "", "9"), ("NaN", "9")),
    ],
)
def test_only_a_good_level_within_range_passes(one, cells, event):
    ((row,), (written,)) = rows(one), events(one)
    assert (row["level_m"], row["bound_m"], row["qartod_flag"]) == cells
    assert (written["value"], written["flag"]) == event


def test_a_bound_says_which_side_the_water_is_on():
    assert "above" in events(reading(3.0, range="above"))[0]["comment"]


def test_the_header_has_the_order_of_the_pi_schema():
    root = document(reading(1.0), reading(1.1, minute=90))
    assert [child.tag for child in root] == [f"{PI}timeZone", f"{PI}series"]
    header = {child.tag.removeprefix(PI): child for child in root[1][0]}
    assert list(header) == [
        *("type", "locationId", "parameterId", "qualifierId", "timeStep"),
        *("startDate", "endDate", "missVal", "stationName", "units"),
    ]
    assert header["endDate"].attrib == {"date": "2024-07-04", "time": "01:30:00"}


def test_fews_gets_the_best_of_the_readings_that_share_a_second():
    same_second = reading(9.0, seq=1, quality="suspect"), reading(1.0, seq=2), reading(None, seq=3)
    assert [event["value"] for event in events(*same_second, reading(2.0, 1))] == ["1.0", "2.0"]


@pytest.mark.parametrize("name", ["=1+1.jpg", " @x.jpg", "-2.jpg", "+3.jpg"])
def test_a_file_name_is_no_formula(name):
    assert rows(reading(1.0, source=name))[0]["source"] == f"'{name}"


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.text(st.sampled_from("a,\"'<>&\r\n\0\x1b\udcff\ufffeé ")))
def test_any_text_stays_in_its_field(text):
    one = reading(1.0, source=text, reasons=(text,))
    assert [(row["level_m"], row["seq"], None in row) for row in rows(one)] == [("1.0", "0", False)]
    assert [event["value"] for event in events(one)] == ["1.0"]


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("2024-10-27", "2024-10-26T22:00:00Z", "2024-10-27T22:59:59Z"),
        ("2024-10-27 02:30", "2024-10-27T00:30:00Z", "2024-10-27T01:30:00Z"),
        ("2024-07-04T02:10Z", "2024-07-04T02:10:00Z", "2024-07-04T02:10:00Z"),
        ("25/12/2024", "2024-12-24T23:00:00Z", "2024-12-25T22:59:59Z"),
    ],
)
def test_a_period_covers_all_that_its_ends_can_mean(text, start, end):
    assert [utc_text(time) for time in parse_period(text, text, ZURICH)] == [start, end]


@pytest.mark.parametrize(
    ("start", "advice"),
    [("01/02/2024", "month first"), ("soon", "not a time"), ("2031-01-01", "swap")],
)
def test_an_unclear_period_is_refused(start, advice):
    with pytest.raises(UsageError, match=advice):
        parse_period(start, "2030-01-01", ZURICH)


@pytest.mark.parametrize(
    ("source", "changes", "cells", "event"),
    [
        ("measured", {}, ("9.5", "0.5", "", "1"), ("9.5", "0", "measured, sigma 0.5")),
        ("rated", {}, ("9.5", "0.5", "", "1"), ("9.5", "0", "rated, sigma 0.5")),
        ("extrapolated", {}, ("9.5", "0.5", "", "3"), ("9.5", "3", "extrapolated, sigma 0.5")),
        (
            "rated",
            {"quality": "suspect"},
            ("9.5", "0.5", "", "3"),
            ("9.5", "3", "rated, sigma 0.5"),
        ),
        (
            "measured",
            {"range": "above", "flow_reasons": ("level_bound",)},
            ("9.5", "0.5", "", "3"),
            ("9.5", "3", "measured, level_bound, sigma 0.5"),
        ),
        (
            "rated",
            {"range": "above"},
            ("", "", "9.5", "3"),
            ("9.5", "6", "bound: the water is above this discharge, rated"),
        ),
        (None, {"flow_reasons": ("frame_rate",)}, ("", "", "", "9"), ("NaN", "9", "frame_rate")),
    ],
)
def test_a_discharge_has_its_own_columns_series_and_flags(source, changes, cells, event):
    flow = {"discharge_m3_s": 9.5, "discharge_sigma_m3_s": 0.5, "discharge_source": source}
    one = reading(1.5, **(flow if source else {}), **changes)
    lines = list(format_csv([one], with_flow=True))
    for line, released in zip(lines, format_csv([one]), strict=True):
        assert line.startswith(released.rstrip() + ",")
    (row,) = csv.DictReader(lines)
    names = "m3_s", "sigma_m3_s", "bound_m3_s", "qartod_flag"
    assert tuple(row[f"discharge_{name}"] for name in names) == cells
    series = Series("ford", "staff", one.time, one.time, [one], "discharge")
    root = etree.fromstring("".join(format_fews([series])).encode())
    assert (root.findtext(f".//{PI}parameterId"), root.findtext(f".//{PI}units")) == (
        "Q.obs",
        "m3/s",
    )
    assert tuple(map(root.find(f".//{PI}event").get, ("value", "flag", "comment"))) == event
