"""Draw a hydrograph as inline SVG, which needs no script.

`formats.hydrograph_panel` decides what is shown. Positions here are percentages of the plot's
width and height, so that the plot stretches with the page and its text does not.
"""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from functools import cache
from itertools import groupby, pairwise

from jinja2 import Template
from markupsafe import Markup

from floodeye.display import Display
from floodeye.formats.discharge import is_flow_doubted
from floodeye.formats.export import WaveQuantity, select_quantity, wave_reading
from floodeye.formats.hydrograph_panel import BAND_SIGMAS, HydrographPanel, PlotPoint, Threshold
from floodeye.payloads import WavesPayload
from floodeye.readings import Reading
from floodeye.web.flow import describe_flow
from floodeye.web.rendering import make_environment, when

MIN_SPAN_M = 0.1  # so that millimetres of scatter do not look like a flood
MIN_SPAN_SHARE = 0.2  # of the highest discharge, likewise
MAX_LEVEL_STEPS, MAX_TIME_STEPS = 6, 8
LABEL_HEIGHT_PERCENT = 8.0
BLIND_HEIGHT_PERCENT = 97.0
_MINUTE_S, _HOUR_S, _DAY_S = 60, 3600, 86_400
_TIME_STEPS_S = (
    *(1, 2, 5, 10, 15, 30),
    *(_MINUTE_S * count for count in (1, 2, 5, 10, 15, 30)),
    *(_HOUR_S * count for count in (1, 2, 3, 6, 12)),
    *(_DAY_S * count for count in (1, 2, 4, 7, 14, 28, 56, 91, 182, 364)),
)
_SIGNS = {"suspect": "○", "above": "▲", "below": "▼", "blind": "✕", "good": "•"}
_LEGEND = {"suspect": "suspect", "above": "at least", "below": "at most", "blind": "blind"}
_DISCHARGE_LEGEND = _LEGEND | {"suspect": "uncertain", "blind": "none"}
_SOURCES = ("measured", "rated", "extrapolated")  # the best first


@dataclass(frozen=True)
class _PercentAxis:
    """A linear map from times or levels to positions."""

    at_0: float
    at_100: float

    def __call__(self, value: float) -> float:
        return round(100 * (value - self.at_0) / (self.at_100 - self.at_0), 2)


@dataclass(frozen=True)
class _WavePlot:
    """How to label readings that stand for wave records. `texts` are for the cursor, by time."""

    name: str
    unit: str
    scale: float
    texts: dict[datetime, str]


def render_waves(
    records: Sequence[WavesPayload],
    quantity: WaveQuantity,
    start: datetime | None,
    end: datetime,
    thresholds: Sequence[Threshold],
    display: Display,
) -> Markup:
    """Return the HTML of a rig's wave height or period over time. `thresholds` are heights."""
    texts = {one.time: _describe_waves(one, display) for one in records}
    plot = _WavePlot("significant wave height", str(display.unit), display.convert(1.0), texts)
    if quantity == "period":
        plot, thresholds = _WavePlot("peak period", "s", 1.0, texts), ()
    readings = [wave_reading(one, quantity) for one in records]
    if all(one.level_m is None for one in readings):
        return Markup('<p class="empty">No {} in these dates.</p>').format(plot.name)
    return render_hydrograph(
        readings,
        start=start,
        end=end,
        thresholds=thresholds,
        display=display,
        cursor=True,
        waves=plot,
    )


def render_hydrograph(
    readings: Sequence[Reading],
    *,
    start: datetime | None = None,
    end: datetime | None = None,
    thresholds: Sequence[Threshold] = (),
    forecast: Sequence[tuple[datetime, float]] = (),
    staff: Sequence[tuple[datetime, float]] = (),
    display: Display | None = None,
    cursor: bool = False,
    of_discharge: bool = False,
    waves: _WavePlot | None = None,
) -> Markup:
    """Return the HTML of one gauge's hydrograph.

    Give some hundreds of readings, as the stores thin them, and `end` as now, so that a silence
    shows. `forecast` is a line of (time, level) pairs.
    `staff` are levels that people read. `cursor` adds the data that `viewer.js` needs.
    `of_discharge` plots that in place of the level, and takes `thresholds` in m3/s.
    `waves` is for `render_waves`.
    The page must load /static/hydrograph.css.
    """
    display = display or Display()
    zone = display.zone
    shown = [one for one in readings if (start or one.time) <= one.time <= (end or one.time)]
    if not shown:
        return Markup('<p class="empty">No readings in this period.</p>')
    shown.sort(key=lambda one: one.time)
    if of_discharge and all(one.discharge_m3_s is None for one in shown):
        return Markup('<p class="empty">No discharge in this period.</p>')
    plotted = [_select_discharge(one) for one in shown] if of_discharge else shown
    panel = HydrographPanel(thresholds)
    for reading in plotted:
        panel.add(reading)
    points = panel.points()
    lines = panel.lines(points)
    marked = [point for point in points if point.kind != "good"]
    marked += [line[0] for line in lines if len(line) == 1]  # a lone point makes no line
    kinds = {point.kind for point in marked}
    traces, legend = {"level": lines}, _LEGEND
    title, unit, scale = "Water level", str(display.unit), display.convert(1.0)
    if of_discharge:
        traces, legend = _split_by_source(lines, shown), _DISCHARGE_LEGEND
        title, unit, scale = "Discharge", f"{unit}³/s", scale**3
        forecast, staff = (), ()
        marked += [line[0] for line in traces.get("measured", ()) if len(line) == 1]
    if waves:
        traces, legend = {waves.name: lines}, _LEGEND | {"blind": "none"}
        title, unit, scale = waves.name.capitalize(), waves.unit, waves.scale

    end = max([end or shown[-1].time, *(time for time, _ in forecast)])
    start = start or shown[0].time
    start = start if start < end else end - timedelta(seconds=10)
    x = _PercentAxis(start.timestamp(), end.timestamp())
    staff = [(time, level_m) for time, level_m in staff if start <= time <= end]
    others_m = [one.level_m for one in thresholds] + [at for _, at in (*forecast, *staff)]
    y = _level_axis(points, [*others_m, 0.0] if waves else others_m, of_discharge)
    page = _template().render(
        summary=f"{title} from {when(start, zone)} to {when(end, zone)}",
        zone=end.astimezone(zone).tzname(),
        unit=unit,
        levels=[(y(at), text) for at, text in _level_ticks(y, scale, of_discharge or bool(waves))],
        times=[(x(time_s), *texts) for time_s, *texts in time_ticks(start, end, zone)],
        band="".join(_band_path(line, x, y) for line in lines),
        sigmas=None if waves else BAND_SIGMAS,
        traces={name: _trace_path(one, x, y) for name, one in traces.items()},
        forecast=_path(((time.timestamp(), level_m) for time, level_m in forecast), x, y),
        marks=dict.fromkeys(_mark(point, x, y) for point in marked),
        staff=[(x(time.timestamp()), y(level_m)) for time, level_m in staff],
        thresholds=list(_place_thresholds(panel.thresholds, y, display, of_discharge)),
        cursor=_describe_for_cursor(shown, plotted, x, y, display, waves) if cursor else None,
        legend=[f"{_SIGNS[kind]} {text}" for kind, text in legend.items() if kind in kinds],
    )
    return Markup(page)


def level_text(reading: Reading, display: Display | None = None) -> str:
    """Format a reading's level, with ≥ or ≤ so that a bound never reads as a level."""
    if reading.level_m is None:
        return "no level"
    bound = {"within": "", "above": "≥ ", "below": "≤ "}[reading.range]
    if display and display.unit != "m":
        return bound + display.length(reading.level_m)
    return f"{bound}{reading.level_m:.3f} m"


def threshold_number(value: float, display: Display, unit: str = "m") -> str:
    """Format a threshold that is in `unit` in the site's unit, with no needless zeros."""
    shown = value * display.convert(1.0) ** 3 if unit == "m3/s" else display.convert(value)
    return f"{round(shown, 6 if display.unit == 'm' else 2):z.10g}"


def moment_text(time: datetime, display: Display) -> str:
    """Format a local time with its date and seconds, like `4 Jul 2025 14:05:10 CEST`."""
    local = time.astimezone(display.zone)
    return f"{local.day} {local:%b %Y %H:%M:%S %Z}"


def round_step(minimum: float) -> tuple[float, int]:
    """Return the least step of 1, 2 or 5 times a power of ten from `minimum`, and its decimals."""
    power = 10.0 ** math.floor(math.log10(minimum))
    step = next(power * times for times in (1, 2, 5, 10) if power * times >= minimum)
    return step, max(0, -math.floor(math.log10(step) + 1e-9))


def time_ticks(start: datetime, end: datetime, zone: tzinfo) -> list[tuple[float, str, str]]:
    """Return each tick's Unix time and two lines of label, at round times of the zone's clock."""
    rough_s = (end - start).total_seconds() / MAX_TIME_STEPS
    step_s = next((one for one in _TIME_STEPS_S if one >= rough_s), math.ceil(rough_s))
    local = start.astimezone(zone)
    midnight = local.replace(hour=0, minute=0, second=0, microsecond=0)
    first = math.ceil((local - midnight).total_seconds() / step_s)
    clock = "%H:%M:%S" if step_s < _MINUTE_S else "%H:%M"
    upper, lower = (clock, "%-d %b") if step_s < _DAY_S else ("%-d %b", "%Y")
    ticks = []
    for count in range(first, first + MAX_TIME_STEPS + 1):
        if timedelta(seconds=count * step_s) > end.astimezone(zone) - midnight:
            break
        tick = midnight + timedelta(seconds=count * step_s)
        ticks.append((tick.timestamp(), tick.strftime(upper), tick.strftime(lower)))
    return ticks


def _level_ticks(y: _PercentAxis, scale: float, is_amount: bool) -> list[tuple[float, str]]:
    """Return each tick's value and label. `scale` converts a value to the unit that is shown."""
    low, high = y.at_100 * scale, y.at_0 * scale
    step, decimals = round_step((high - low) / MAX_LEVEL_STEPS)
    form = f",.{decimals}f" if is_amount else f".{max(1, decimals)}f"
    counts = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [(n * step / scale, f"{n * step:{form}}") for n in counts if n >= 0 or not is_amount]


def _select_discharge(reading: Reading) -> Reading:
    """Return a reading's discharge in place of its level. An extrapolated one keeps its line."""
    one = select_quantity(reading, "discharge")
    return one if one.level_m is None or is_flow_doubted(reading) else replace(one, quality="good")


def _split_by_source(
    lines: list[list[PlotPoint]], readings: Sequence[Reading]
) -> dict[str, list[list[PlotPoint]]]:
    """Cut lines where the discharge's source changes. The step between is of the lesser source."""
    ranks = {
        one.time.timestamp(): _SOURCES.index(one.discharge_source or "rated") for one in readings
    }
    found: dict[str, list[list[PlotPoint]]] = {name: [] for name in _SOURCES}
    for line in lines:
        runs = [(rank, list(run)) for rank, run in groupby(line, lambda p: ranks[p.time_s])]
        for (rank, run), (next_rank, next_run) in pairwise(runs):
            if rank > next_rank:
                run.append(next_run[0])
            else:
                next_run.insert(0, run[-1])
        for rank, run in runs:
            found[_SOURCES[rank]].append(run)
    return {name: runs for name, runs in found.items() if runs}


@cache
def _template() -> Template:
    return make_environment().get_template("hydrograph.html")


def _level_axis(
    points: Sequence[PlotPoint], others_m: list[float], of_discharge: bool
) -> _PercentAxis:
    """Fit the points, their band and `others_m`, with a margin of a tenth on each side."""
    levels_m = [point.level_m for point in points if point.kind != "blind"] + others_m
    levels_m += [edge_m for point in points if point.kind == "good" for edge_m in point.band_m]
    low_m, high_m = min(levels_m, default=0.0), max(levels_m, default=1.0)
    least = max(MIN_SPAN_SHARE * high_m, 0.001) if of_discharge else MIN_SPAN_M
    half_m = 0.6 * max(high_m - low_m, least, abs(high_m) * 1e-9)
    return _PercentAxis((low_m + high_m) / 2 + half_m, (low_m + high_m) / 2 - half_m)


def _path(corners: Iterable[tuple[float, float]], x: _PercentAxis, y: _PercentAxis) -> str:
    places = " ".join(f"{x(time_s):g},{y(level_m):g}" for time_s, level_m in corners)
    return f"M{places}" if places else ""


def _trace_path(lines: list[list[PlotPoint]], x: _PercentAxis, y: _PercentAxis) -> str:
    return "".join(_path(((p.time_s, p.level_m) for p in line), x, y) for line in lines)


def _band_path(line: list[PlotPoint], x: _PercentAxis, y: _PercentAxis) -> str:
    upper = [(point.time_s, point.band_m[1]) for point in line]
    lower = [(point.time_s, point.band_m[0]) for point in reversed(line)]
    return _path(upper + lower, x, y) + "Z"


def _mark(point: PlotPoint, x: _PercentAxis, y: _PercentAxis) -> tuple[str, str, float, float]:
    height = BLIND_HEIGHT_PERCENT if point.kind == "blind" else y(point.level_m)
    return point.kind, _SIGNS[point.kind], round(x(point.time_s), 1), height


def _place_thresholds(
    highest_first: Sequence[Threshold], y: _PercentAxis, display: Display, of_discharge: bool
) -> Iterator[tuple[Threshold, str, float, float]]:
    """Yield each with its number, and the height of its line and of its label, kept apart."""
    label = -LABEL_HEIGHT_PERCENT
    for threshold in highest_first:
        label = max(y(threshold.level_m), label + LABEL_HEIGHT_PERCENT)
        at = threshold.level_m
        number = display.discharge(at).split()[0] if of_discharge else threshold_number(at, display)
        yield threshold, number, y(at), label


def _describe_for_cursor(
    readings: Sequence[Reading],
    plotted: Sequence[Reading],
    x: _PercentAxis,
    y: _PercentAxis,
    display: Display,
    waves: _WavePlot | None,
) -> str:
    """Return JSON of the time axis, and of each reading's Unix time, height, time and values."""
    rows = [
        (
            math.floor(one.time.timestamp()),
            BLIND_HEIGHT_PERCENT if point.level_m is None else y(point.level_m),
            moment_text(one.time, display),
            waves.texts[one.time] if waves else _describe_values(one, display),
        )
        for one, point in zip(readings, plotted, strict=True)
    ]
    return json.dumps({"start": x.at_0, "end": x.at_100, "readings": rows}, separators=(",", ":"))


def _describe_values(reading: Reading, display: Display) -> str:
    text = level_text(reading, display) + (", suspect" if reading.quality == "suspect" else "")
    if reading.discharge_m3_s is None:
        return text
    words = describe_flow(reading, display)
    return f"{text} · {', '.join((words.discharge, *words.marks))}"


def _describe_waves(waves: WavesPayload, display: Display) -> str:
    if waves.significant_height_m is None:
        return "no wave height"
    period = "" if waves.peak_period_s is None else f" · {waves.peak_period_s:.1f} s"
    doubt = ", suspect" if waves.quality == "suspect" else ""
    return display.length(waves.significant_height_m) + period + doubt
