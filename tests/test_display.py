from datetime import UTC, datetime

from floodeye.display import make_site

NOW = datetime(2025, 7, 4, 6, 30, tzinfo=UTC)


def test_levels_and_times_are_shown_as_the_site_reads_them():
    display = make_site("hunt", local_timezone="America/Chicago", units="ft").display
    assert [display.length(m) for m in (3.048, -0.001)] == ["10.00 ft", "0.00 ft"]
    assert [display.trend(rate) for rate in (0.3048, -0.3048, 0.001)] == [
        "rising 1.00 ft/h",
        "falling 1.00 ft/h",
        "steady",
    ]
    times = NOW, NOW.replace(hour=4), NOW.replace(year=2024, month=1)
    assert [display.clock(time, NOW) for time in times] == [
        "01:30 CDT",
        "3 Jul 23:30 CDT",
        "4 Jan 2024 00:30 CST",
    ]


def test_a_status_with_odd_keys_still_gives_a_site():
    site = make_site("ford", name=" \n", latitude=1.0, local_timezone="../etc", units="cubit")
    assert (site.name, site.position) == ("ford", None)
    assert (site.display.zone, site.display.unit) == (UTC, "m")
