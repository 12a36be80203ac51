import tomllib
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field

from floodeye.config import load
from floodeye.config.base import Id, Section
from floodeye.config.load import parse_config
from floodeye.config.model import Config
from floodeye.errors import ConfigError
from tests.config.sample import STATION


def problems(*edits, daemon=False):
    """The lines of the error for the sample file after each (old, new) edit."""
    text = STATION
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    with pytest.raises(ConfigError) as caught:
        parse_config(tomllib.loads(text), Path("/site"), daemon)
    return [line.strip() for line in str(caught.value).splitlines()[1:]]


@pytest.mark.parametrize(
    ("old", "new", "key", "advice"),
    [
        ("level_m", "levle_m", "alarms[high].levle_m", 'unknown key; did you mean "level_m"?'),
        ("level_m", "level", "alarms[high].level", 'did you mean "level_m"?'),
        ("timezone", "TimeZone", "station.TimeZone", 'did you mean "timezone"?'),
        ("timezone", "colour", "station.colour", "choose from id, name, river"),
        ("[[alarms]]", "[[alarm]]", "alarm", 'unknown section; did you mean "alarms"?'),
        ("[[alarms]]", "[alarms]", "alarms", "the line [[alarms]]"),
        ("[station]", "[[station]]", "station", "the line [station]"),
        ("[mqtt]", '[mqtt]\ndata_dir = "d"', "mqtt.data_dir", "move it under [station]"),
        ('gauge = "creek"', 'gauge = "creak"', "alarms[high].gauge", 'did you mean "creek"?'),
        ('camera = "mast"', 'camera = "roof"', "gauges[creek].camera", "choose from mast"),
        ('"above"', '"abvoe"', "alarms[high].kind", 'did you mean "above"?'),
        ('"marks"', '"mark"', "gauges[creek].surface.kind", 'did you mean "marks"?'),
        ('"warning"', '"Warn"', "alarms[high].severity", 'did you mean "warning"?'),
        ('severity = "warning"', "", "alarms[high].severity", "watch, warning, emergency"),
        ("Europe/Zurich", "Europe/Zurik", "station.timezone", '"Europe/Zurich"?'),
        ("Europe/Zurich", "new york", "station.timezone", '"America/New_York"?'),
        ("Europe/Zurich", "UTC+02:00", "station.timezone", '"Etc/GMT-2"'),
        ("Europe/Zurich", "", "station.timezone", "IANA"),
        ("0.75", "true", "alarms[high].level_m", "not true or false"),
        ("0.75", '"0,75"', "alarms[high].level_m", "decimal comma"),
        ("0.75", "nan", "alarms[high].level_m", "finite"),
        ("200, 0.2]", "200, true]", "gauges[creek].surface.marks[2][3]", "not true or false"),
        ("200, 0.2]", "200, 0,2]", "gauges[creek].surface.marks[2]", "not a comma"),
        ("200, 0.2]", "200]", "gauges[creek].surface.marks[2]", "[x, y, level in metres]"),
        (", [160, 200, 0.2]", "", "gauges[creek].surface.marks", "at least 2 entries, has 1"),
        ('"high"', '"high/water"', "alarms[1].id", "start with a letter or digit"),
        ('"weir"', "17", "station.id", "text, in quotes"),
        ('"reference.png"', '""', "cameras[mast].reference", "empty"),
        ('"inbox"', r'"cam\new"', "cameras[mast].source", "write paths with /"),
        ('"inbox"', '"sim:"', "cameras[mast].source", "sim:flood"),
        ("%Y%m%d", "YYYYMMDD", "cameras[mast].time_format", "year, month and day"),
        ("%Y%m%d", "%Y%M%d", "cameras[mast].time_format", "%m is the month"),
    ],
)
def test_one_slip_gives_one_line_with_its_key_and_fix(old, new, key, advice):
    [line] = problems((old, new))
    assert line.startswith(f"{key}: ")
    assert advice in line


def test_every_error_comes_at_once_even_beneath_a_misspelt_section():
    second_camera = '[[cameras]]\nid = "mast"\nsource = "b"\n[schedule]'
    lines = problems(
        ("[gauges", "[guages"),
        ('camera = "mast"', 'camra = "mats"'),
        ("0.75", "false"),
        ('gauge = "creek"', 'gauge = "creak"'),
        ("[schedule]", second_camera),
        ('data_dir = "data"', "data_dir = 5"),
        daemon=True,
    )
    assert sorted(line.split(":")[0] for line in lines) == [
        "alarms[high].gauge",
        "alarms[high].level_m",
        "cameras[mast].id",
        "cameras[mast].reference",
        "gauges[creek].camera",
        "gauges[creek].camra",
        "guages",
        "station.data_dir",
    ]


@pytest.mark.parametrize(
    "edit",
    [
        ('"inbox"', '"rtsp://admin:hunter2@camera.example/live"'),
        ('"inbox"', '"admin:hunter2@camera.example/live"'),
        ('"inbox"', '["fetch", "--password", "hunter2"]'),
        ("[mqtt]", '[mqtt]\npasswrod = "hunter2"'),
        ("mqtt://127.0.0.1", "ftp://admin:hunter2@127.0.0.1"),
        ('"warning"', '"mqtt://admin:hunter2@127.0.0.1"'),
    ],
)
def test_no_error_repeats_a_password(edit):
    assert "hunter2" not in "".join(problems(edit, ("0.75", "true")))


class Over(Section):
    id: Id
    kind: Literal["above", "below"]
    level_m: float


class Rise(Section):
    id: Id
    kind: Literal["rise"]
    rate_m_per_h: float = Field(gt=0)


class WithKinds(Config):
    rules: tuple[Annotated[Over | Rise, Field(discriminator="kind")], ...]


def test_sections_of_several_kinds_are_explained_by_their_own_keys(monkeypatch):
    monkeypatch.setattr(load, "Config", WithKinds)
    rules = """rules = [
      {id = "a", kind = "raise", rate = -1},
      {id = "b", knid = "below", level_m = true},
      {id = "c"},
    ]"""
    assert sorted(problems(("[station]", f"{rules}\n[station]"))) == [
        'rules[a].kind: "raise" is not known; did you mean "rise"?',
        'rules[a].rate: unknown key; did you mean "rate_m_per_h"?',
        "rules[a].rate_m_per_h: must be more than 0",
        'rules[b].knid: unknown key; did you mean "kind"?',
        "rules[b].level_m: must be a number, not true or false",
        "rules[c].kind: missing; choose from above, below, rise",
    ]


def test_the_callers_data_is_left_as_it_was():
    data = tomllib.loads(STATION.replace("level_m", "level"))
    before = deepcopy(data)
    with pytest.raises(ConfigError):
        parse_config(data, Path())
    assert data == before


def list_slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from list_slots(node[key])


KEYS = st.sampled_from(["id", "kind", "knid", "gauge", "marks", "x"])
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.data(), JUNK)
def test_any_value_anywhere_loads_or_is_explained(choose, junk):
    data = tomllib.loads(STATION)
    places = list(list_slots(data))
    node, key = places[choose.draw(st.integers(0, len(places) - 1))]
    node[key] = junk
    try:
        outcome = parse_config(data, Path("/site"))
    except ConfigError as error:
        outcome = str(error)
    assert isinstance(outcome, Config) or ": " in outcome.splitlines()[1]
