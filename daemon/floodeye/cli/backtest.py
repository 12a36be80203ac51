"""`floodeye backtest`: the alarms that a recorded level series would have caused."""

from __future__ import annotations

import json
import sys
import uuid
from collections.abc import Sequence
from datetime import tzinfo
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.common import ConfigOption, length_option
from floodeye.cli.level_options import (
    ColumnOption,
    SeriesOption,
    TimeFormatOption,
    TimezoneOption,
    UnitOption,
)
from floodeye.errors import UsageError
from floodeye.readings import Reading

if TYPE_CHECKING:
    from floodeye.alarms.events import AlarmEvent
    from floodeye.config.alarms import AlarmRule
    from floodeye.config.load import BacktestConfig
    from floodeye.formats.levels import LevelSeries


_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_MARKS = ("simulated", "time_suspect")  # an export lists these among the reasons


def backtest(
    csv: Annotated[Path, typer.Argument(metavar="CSV", help="A record of times and levels.")],
    config: ConfigOption,
    gauge: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Whose alarms to try. Needed if several gauges have any."),
    ] = None,
    column: ColumnOption = None,
    series: SeriesOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    time_format: TimeFormatOption = None,
    sigma_m: Annotated[
        float, length_option("The uncertainty of each level, where the file gives none.")
    ] = 0.01,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw levels and events: PNG, SVG or PDF.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One event a line, as on MQTT.")] = False,
) -> None:
    """Show the alarm events that a recorded level series would have caused."""
    from floodeye.alarms.engine import replay
    from floodeye.config.load import load_backtest_config
    from floodeye.formats.levels import read_levels
    from floodeye.level.lakes import LakeSeries

    _check_options(sigma_m, plot)
    settings = load_backtest_config(config)
    _warn_of_untried_alarms(settings)
    rules = settings.select_alarms(gauge)
    gauge = rules[0].gauge
    levels = read_levels(
        csv,
        settings.station.zone,
        unit,
        time_format,
        column=column,
        series=series,
        timezone=timezone,
        gauge=gauge,
    )
    if not levels.record:
        raise UsageError(f"{csv}: no column says when; add one named 'time'")
    readings = _make_readings(levels, settings.station.id, gauge, csv.name, sigma_m)
    _warn_of_short_windows(rules, readings)
    lakes = LakeSeries({id_: basin for id_, basin in settings.basins.items() if id_ == gauge})
    events = list(replay(rules, map(lakes.describe, readings)))
    for line in (
        map(_format_json, events) if as_json else _format_table(events, settings.station.zone)
    ):
        print(line)
    if plot:
        _draw_plot(plot, settings, readings, events)
    print(_summarise(readings, rules, events), file=sys.stderr)


def _check_options(sigma_m: float, plot: Path | None) -> None:
    if not 0 <= sigma_m <= 10:
        raise UsageError("--sigma-m must be from 0 to 10; give it in metres, such as 0.01")
    if plot and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot {plot}: end the name with one of {', '.join(_PLOT_SUFFIXES)}")
    if plot and not plot.parent.is_dir():
        raise UsageError(f"--plot {plot}: there is no folder {plot.parent}; make it first")


def _warn_of_untried_alarms(settings: BacktestConfig) -> None:
    from floodeye.config.load import read_station_file

    tried = {alarm.id for alarm in settings.alarms}
    for alarm in read_station_file(settings.path).get("alarms", ()):
        if alarm["id"] not in tried:
            why = f"a backtest judges levels, not {alarm['kind']}"
            print(f"warning: the alarm {alarm['id']} is left out: {why}", file=sys.stderr)


def _warn_of_short_windows(rules: Sequence[AlarmRule], readings: Sequence[Reading]) -> None:
    from floodeye.config.advice import advise_on_window

    steps = sorted(later.time - earlier.time for earlier, later in pairwise(readings))
    usual_s = steps[len(steps) // 2].total_seconds() if steps else 0.0
    for rule in rules:
        for problem in advise_on_window(rule, usual_s, "the rows' interval"):
            print(f"warning: {problem}", file=sys.stderr)


def _make_readings(
    series: LevelSeries, station: str, gauge: str, source: str, sigma_m: float
) -> list[Reading]:
    return [
        Reading(
            station=station,
            gauge=gauge,
            seq=seq,
            time=time,
            source=source,
            frames=1,
            level_m=None if level.level_m is None else round(level.level_m, 4),
            sigma_m=sigma_m
            if level.sigma_m is None and level.level_m is not None
            else level.sigma_m,
            range=level.range,
            quality=level.quality,
            reasons=tuple(reason for reason in level.reasons if reason not in _MARKS),
            simulated="simulated" in level.reasons,
            time_suspect="time_suspect" in level.reasons,
        )
        for seq, (time, level) in enumerate(series.record, 1)
    ]


def _format_json(event: AlarmEvent) -> str:
    """Format an event as on MQTT. Its id follows from the event, so that two runs compare equal."""
    name = f"floodeye:{event.station}/{event.rule.id}/{event.episode}/{event.state}"
    return json.dumps(event.payload(str(uuid.uuid5(uuid.NAMESPACE_URL, name))))


def _format_table(events: Sequence[AlarmEvent], zone: tzinfo) -> list[str]:
    """Return the lines of the table. It has storage columns only if an event has a volume."""
    if not events:
        return []
    rows = [[f"time ({zone})", "alarm", "state", "severity", "level_m", "m_per_h", "expected"]]
    rows += [_format_event(event, zone) for event in events]
    if any(storage := [_format_storage(event) for event in events]):
        rows[0] += ["volume_m3", "outflow_m3_per_s"]
        for row, cells in zip(rows[1:], storage, strict=True):
            row += cells or ("", "")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _format_event(event: AlarmEvent, zone: tzinfo) -> list[str]:
    reading, rate, arrival = event.reading, event.grounds.rate_m_per_h, event.grounds.arrival
    times = [f"{time.astimezone(zone):%H:%M}" for time in vars(arrival).values()] if arrival else []
    return [
        f"{event.time.astimezone(zone):%Y-%m-%d %H:%M}",
        event.rule.id,
        event.state
        if event.confirmed or event.state == "cleared"
        else f"{event.state} (unconfirmed)",
        event.rule.severity,
        _format_level(reading),
        "" if rate is None else f"{rate:+.2f}",
        "{} ({} to {})".format(*times) if times else "",
    ]


def _format_level(reading: Reading | None) -> str:
    if reading is None or reading.level_m is None:
        return ""
    sign = {"above": ">", "below": "<"}.get(reading.range, "")
    return f"{sign}{reading.level_m:.3f}"


def _format_storage(event: AlarmEvent) -> tuple[str, str] | None:
    reading = event.reading
    if event.rule.kind != "fall" or reading is None or reading.volume_m3 is None:
        return None
    flow, sigma = reading.outflow_m3_per_s, reading.outflow_sigma_m3_per_s
    return f"{reading.volume_m3:.0f}", "" if flow is None else f"{flow:.2f} +-{sigma:.2f}"


def _draw_plot(
    path: Path, settings: BacktestConfig, readings: Sequence[Reading], events: Sequence[AlarmEvent]
) -> None:
    from floodeye.formats.hydrograph import HydrographFigure
    from floodeye.formats.hydrograph_panel import alarm_thresholds

    gauge = readings[0].gauge
    levels = {gauge: alarm_thresholds(settings.alarms, gauge)}
    hydrograph = HydrographFigure(settings.station.id, settings.station.zone, levels)
    for reading in readings:
        hydrograph.add(reading)
    for event in events:
        hydrograph.mark(event)
    hydrograph.save(path)


def _summarise(
    readings: Sequence[Reading], rules: Sequence[AlarmRule], events: Sequence[AlarmEvent]
) -> str:
    raised = [event.rule.id for event in events if event.state == "raised"]
    counts = ", ".join(f"{rule.id} {raised.count(rule.id)}" for rule in rules)
    levels_m = [reading.level_m for reading in readings if reading.level_m is not None]
    doubts = {
        "suspect": sum(reading.quality == "suspect" for reading in readings),
        "only a bound": sum(reading.range != "within" for reading in readings),
        "blind": len(readings) - len(levels_m),
    }
    span = f"{min(levels_m):.3f} to {max(levels_m):.3f} m"
    notes = "".join(f", {count} {name}" for name, count in doubts.items() if count)
    return f"{len(levels_m)} levels, {span}{notes}; times raised: {counts}"
