"""Staff readings as people type and save them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.display import Display
from floodeye.errors import UsageError
from floodeye.formats.staff import parse_level, parse_local_time, read_staff_table

BERLIN = ZoneInfo("Europe/Berlin")
NOON = datetime(2025, 7, 14, 10, tzinfo=UTC)


@pytest.mark.parametrize(
    ("typed", "unit", "level_m"),
    [
        ("1,234", "m", 1.234),
        ("-0,5", "m", -0.5),
        ("+0.030", "m", 0.03),
        ("2", "ft", 0.6096),
        ("45 cm", "ft", 0.45),
        ("3' 6\"", "m", 1.0668),
        (2.0, "ft", 2.0),
    ],
)
def test_a_bare_level_is_in_the_sites_unit(typed, unit, level_m):
    assert parse_level(typed, Display(unit=unit)) == level_m


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from([(3, 30), (10, 26)]), st.integers(-120, 240))
def test_a_local_time_is_read_right_or_refused_around_a_clock_change(day, minutes):
    time = datetime(2025, *day, tzinfo=UTC) + timedelta(minutes=minutes)
    local = time.astimezone(BERLIN)
    assert parse_local_time(f"{local:%d.%m.%Y %H:%M %Z}", BERLIN) == time
    if local.month == 10 and local.hour == 2:
        with pytest.raises(ValueError, match=r"came twice.*\+02:00 for CEST, or .*\+01:00 for CET"):
            parse_local_time(f"{local:%Y-%m-%d %H:%M}", BERLIN)
    else:
        assert parse_local_time(f"{local:%Y-%m-%d %H:%M}", BERLIN) == time


@pytest.mark.parametrize(
    ("text", "encoding", "unit", "level_m"),
    [
        ("time,level,note\n2025-07-14 12:00,2.5,grün\n", "utf-8-sig", "ft", 0.762),
        (
            "Pegel\n\nDatum;Uhrzeit;Wasserstand [cm];Bemerkung\n14.07.2025;12:00;76,2;grün",
            "cp1252",
            "ft",
            0.762,
        ),
        (
            "Time (UTC)\tStaff reading\tComments\r\n7/14/2025 10:00 AM\t1.25\tgrün\r\n",
            "utf-16",
            "m",
            1.25,
        ),
        ("time;level;note\n2025-07-14 12:00;76,2 cm;grün", "utf-8", "ft", 0.762),
        ("2025-07-14 12:00; 1,25; grün", "utf-8", "m", 1.25),
    ],
)
def test_a_table_reads_as_people_save_it(text, encoding, unit, level_m):
    rows = read_staff_table("a.csv", text.encode(encoding), Display(BERLIN, unit))
    assert rows == [(NOON, level_m, "grün")]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("time,level\n2025-10-26 02:30,1.5", "line 2: .* came twice"),
        ("time,level\n2025-03-30 02:30,1.5", r"line 2.* skipped .* as in 'time \(UTC\+1\)'"),
        ("time,level\n2025-07-14 12:00,125", r"may be cm or mm; .* 'level \(cm\)'"),
        ("time,level (hands)\n2025-07-14 12:00,1.5", r"unit .* is not known"),
        ("time,level\n2025-07-14 12:00,1.5\n2025-07-15 12:00,high", "line 3.* not a number"),
        ("time,level\n01/02/2025 12:00,1.5", "day/month or month/day"),
        ("time,apples,pears\n2025-07-14 12:00,1.5,2.5", "name one column 'level'"),
        ("PK\3\4\0\0", "not a text file"),
        ("", "empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_fix(text, problem):
    with pytest.raises(UsageError, match=rf"^a\.csv.*{problem}") as caught:
        read_staff_table("a.csv", text.encode(), Display(BERLIN))
    assert "--" not in str(caught.value)
