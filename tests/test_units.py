"""Lengths and rates typed with their units."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.units import (
    LENGTH_WORDS,
    METRES,
    length_unit,
    parse_discharge,
    parse_length,
    parse_rate,
    parse_velocity,
)

LENGTHS = {
    "3.0 ft": 0.9144,
    "3FT.": 0.9144,
    "3,0 m": 3.0,
    " 90\u00a0cm ": 0.9,
    "1.234": 1.234,
    "0,125 m": 0.125,
    "1,234.5 ft": 376.2756,
    "1.234,5 m": 1234.5,
    "\u22122 Fu\u00df": -0.6096,
    "45 centim\u00e8tres": 0.45,
    "3937 US survey feet": 1200.0,
    "3' 6\"": 1.0668,
    "3\u2019-6\u201d": 1.0668,
    "3'6''": 1.0668,
    "-3 ft 6 in": -1.0668,
    "3 ft 6 1/2 in": 1.0795,
    '6"': 0.1524,
    "1e-3": 0.001,
}


def test_lengths_come_in_metres():
    assert {text: parse_length(text) for text in LENGTHS} == LENGTHS


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("1,250 ft", "two ways; write 1250, or 1.2500"),
        ("1.250 mm", "two ways"),
        ("3 ft 14 in", "under 12"),
        *((text, "with its unit") for text in ("", "nan", "3 s", "3 m 50", "3 ft/h", "1.2.3")),
        *((text, "with its unit") for text in ("10\u00b2", "3\u00bd ft", "--3", "9" * 400)),
    ],
)
def test_a_doubtful_length_is_refused(text, says):
    with pytest.raises(ValueError, match=says):
        parse_length(text)


def test_rates_come_in_metres_an_hour():
    rates = {"6 in/h": 0.1524, "0,2": 0.2, "1 ft per hour": 0.3048, "5 mm/min": 0.3, "2.4 m/d": 0.1}
    assert {text: parse_rate(text) for text in rates} == rates
    for text in ("6 in", "6/h", "6 in/year"):
        with pytest.raises(ValueError, match="6 in/h"):
            parse_rate(text)


def test_units_are_named_in_several_languages():
    names = ("Zentimeter", "metros", "pieds", "ft (US)", "seconds")
    assert [length_unit(name) for name in names] == ["cm", "m", "ft", "usft", None]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.integers(-99999, 99999), st.sampled_from(sorted(LENGTH_WORDS)), st.sampled_from(".,"))
def test_any_spelling_converts(hundredths, word, mark):
    typed = f"{hundredths / 100:.2f} {word.title()}".replace(".", mark)
    expected = hundredths / 100 * METRES[LENGTH_WORDS[word]]
    assert parse_length(typed) == pytest.approx(expected, abs=1e-9)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text("0123456789.,e+-'\" /ftinmh", max_size=10))
def test_any_text_gives_a_finite_number_or_advice(text):
    for parse in (parse_length, parse_rate):
        try:
            outcome = math.isfinite(parse(text))
        except ValueError as error:
            outcome = any(word in str(error) for word in ("such as", "write", "as in"))
        assert outcome


def test_flows_come_in_si_units():
    for text in (
        "1200 cfs",
        "1200ft3/s",
        "1200 FT\u00b3/s",
        "1200 ft^3/sec",
        "1.2 kcfs",
        "1,200.0 cfs",
    ):
        assert parse_discharge(text) == pytest.approx(33.980216)
    for text in ("0,5", "0.5 m\u00b3/s", "500 L/s", "0.5 cumecs"):
        assert parse_discharge(text) == 0.5
    assert [parse_velocity(text) for text in ("10 ft/s", "80 cm/s", "9 km/h")] == [3.048, 0.8, 2.5]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("1,200 cfs", "two ways"),
        ("1.200 l/s", "two ways"),
        ("3 m/s", "give m3/s"),
        ("1,2,3 cfs", "give m3/s"),
    ],
)
def test_a_doubtful_discharge_is_refused(text, says):
    with pytest.raises(ValueError, match=says):
        parse_discharge(text)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text("0123456789.,e-+ ", max_size=8), st.sampled_from(["", "cfs", "l/s", "ft/s", "m"]))
def test_any_flow_gives_a_finite_number_or_advice(number, unit):
    for parse in (parse_discharge, parse_velocity):
        try:
            value = parse(number + unit)
        except ValueError as error:
            assert "give m" in str(error) or "two ways" in str(error)  # noqa: PT017
        else:
            assert math.isfinite(value)
