"""Draw a fitted rating: its pairs, curve and band, and how far each pair lies from the curve."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from floodeye.display import Display
from floodeye.files import PLOT_CREATOR
from floodeye.flow.rating import Rating
from floodeye.flow.rating_fit import Fit

_HEADROOM = 1.5  # the plot reaches this many times the highest gauged discharge
_MAX_PERCENT = 60


def save_plot(path: Path, fit: Fit, title: str, display: Display) -> None:
    """Write the plot as a PNG file, with the level upwards as hydrologists draw it."""
    curve, length = fit.curve, display.convert(1.0)
    low_m, high_m = curve.gauged_m
    top_m = curve.level_of(_HEADROOM * curve.discharge_at(high_m))
    bottom_m = max(curve.segments[0].zero_m, low_m - 0.25 * (high_m - low_m))
    levels_m = np.union1d(np.linspace(bottom_m, top_m, 300)[1:], curve.gauged_m)
    rated, sigma = np.array([Rating(curve).rate(float(level_m))[:2] for level_m in levels_m]).T
    is_gauged = (low_m <= levels_m) & (levels_m <= high_m)
    pair_m, pair_q = np.array([one[:2] for one in fit.gaugings]).T
    expected = np.maximum([curve.discharge_at(level_m) for level_m in pair_m], 1e-9)
    percent = np.clip(100 * (pair_q / expected - 1), -_MAX_PERCENT, _MAX_PERCENT)

    figure = Figure(figsize=(10, 6), dpi=120, layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    scale, levels = length**3, levels_m * length
    panels = (
        (left, rated * scale, 2 * sigma * scale, pair_q * scale),
        (right, 0 * rated, 200 * sigma / rated, percent),
    )
    for axes, line, band, points in panels:
        axes.fill_betweenx(levels, line - band, line + band, alpha=0.2, label="95 % band")
        axes.plot(line[is_gauged], levels[is_gauged], c="tab:blue", label="rated")
        axes.plot(line, levels, "--", c="tab:blue", linewidth=1, label="extrapolated")
        for chosen, label, style in (
            (~fit.is_outlier, "pairs", "k."),
            (fit.is_outlier, "outliers", "rx"),
        ):
            if count := np.count_nonzero(chosen):
                size = 7 if count < 300 else 2
                axes.plot(points[chosen], pair_m[chosen] * length, style, ms=size, label=label)
        for segment in curve.segments[1:]:
            axes.axhline(segment.level_m * length, c="grey", linestyle=":", label="break")
        axes.grid(alpha=0.3)
    left.set(xlabel=f"discharge ({display.unit}³/s)", ylabel=f"level ({display.unit})")
    left.set(xlim=(0, 1.2 * rated[-1] * scale), ylim=(levels[0], levels[-1]))
    left.ticklabel_format(useOffset=False)
    left.set_title(title, parse_math=False, loc="left", fontsize=10)
    left.legend(loc="upper left")
    reach = 1.05 * min(max(np.abs(percent).max(), 300 * np.median(sigma / rated)), _MAX_PERCENT)
    right.set(xlabel="off the curve (%)", xlim=(-reach, reach))
    figure.savefig(path, format="png", metadata={"Creator": PLOT_CREATOR})
