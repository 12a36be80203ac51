"""The section `rating` of a gauge."""

from floodeye.config.base import Section


class RatingSettings(Section):
    """How a level gives a discharge."""
