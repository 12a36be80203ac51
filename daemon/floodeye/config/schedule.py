"""`[schedule]`: how often to measure."""

from floodeye.config.base import Section


class Schedule(Section):
    every_s: float
