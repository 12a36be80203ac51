"""How far to trust a reading, in the words of other systems. See docs/export.md."""

from enum import IntEnum

from floodeye.readings import Reading


class Qartod(IntEnum):
    PASS = 1
    SUSPECT = 3  # "suspect or of high interest"
    FAIL = 4
    MISSING = 9


class Fews(IntEnum):
    """All are "original": nothing is corrected or filled in. Lower is better."""

    RELIABLE = 0
    DOUBTFUL = 3
    UNRELIABLE = 6  # shown, but left out of calculations
    MISSING = 9


def qartod_flag(reading: Reading) -> Qartod:
    if is_blind(reading):
        return Qartod.MISSING
    if reading.simulated:
        return Qartod.FAIL
    return Qartod.PASS if _is_sound(reading) else Qartod.SUSPECT


def fews_flag(reading: Reading) -> Fews:
    if is_blind(reading):
        return Fews.MISSING
    if reading.simulated or reading.range != "within":
        return Fews.UNRELIABLE
    return Fews.RELIABLE if _is_sound(reading) else Fews.DOUBTFUL


def is_blind(reading: Reading) -> bool:
    return reading.quality == "blind" or reading.level_m is None


def remarks(reading: Reading) -> list[str]:
    """The reading's reasons, and the marks that lower its flag."""
    marks = [mark for mark in ("time_suspect", "simulated") if getattr(reading, mark)]
    return [*reading.reasons, *marks]


def _is_sound(reading: Reading) -> bool:
    return reading.quality == "good" and reading.range == "within" and not reading.time_suspect
