"""The section `rating` of a gauge."""

from pydantic import Field

from floodeye.config.base import Coordinate, LocalPath, Section

MAX_EXTRAPOLATION = 10.0
DEFAULT_EXTRAPOLATION = 3.0


class RatingSettings(Section):
    """How a level gives a discharge. See docs/flow.md."""

    file: LocalPath = Field(description="a file from `floodeye rating`, or a rating table")
    """A file from `floodeye rating`, or a table with the columns `level` and `discharge`, in m and
    m³/s. Headings may name `ft`, `cm`, `cfs` or `l/s`, and a USGS rating serves as it comes.
    """
    gauge_zero_m: Coordinate = 0.0
    """The rating's level at the gauge's zero."""
    table_error: float = Field(default=0.1, ge=0, le=1)
    """The relative uncertainty of a table's discharges, as one sigma. The default is an allowance.
    A fitted rating has its own band.
    """
    extrapolation_limit: float = Field(default=DEFAULT_EXTRAPOLATION, ge=1, le=MAX_EXTRAPOLATION)
    """How far the curve is extended, as a multiple of its highest gauged or tabled discharge. At
    higher levels the discharge stays there as a lower bound, which raises any higher alarm as
    unconfirmed.
    """
