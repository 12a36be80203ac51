import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.messages import MalformedError, read_message
from floodeye.mqtt.topics import Topics
from floodeye.payloads import encode_reading
from tests.records import START, reading

LEVEL = Topics("ford").level(reading(1.5), "series")
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


def read_level(**changes):
    return read_message(LEVEL.topic, json.dumps(json.loads(LEVEL.payload) | changes).encode())


def test_a_field_from_a_newer_station_is_ignored():
    assert read_level(velocity_m_per_s=2).reading() == reading(1.5)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"station": "weir"}, "station"),
        ({"gauge": "pier"}, "gauge"),
        ({"level_m": float("nan")}, "level_m"),
        ({"level_m": True}, "level_m"),
        ({"level_m": None}, "blind"),
        ({"quality": "blind"}, "blind"),
        ({"seq": 2**63}, "seq"),
        ({"time": "2024-07-04T00:00:00"}, "time"),
        ({"time": "0001-01-01T00:00:00+05:00"}, "year"),
        ({"source": "a\0"}, "source"),
        ({"reasons": ["fog"] * 65}, "reasons"),
        ({"padding": "x" * 16_000}, "over the limit"),
    ],
)
def test_a_malformed_reading_is_refused_by_field(changes, fault):
    with pytest.raises(MalformedError, match=fault):
        read_level(**changes)


@pytest.mark.parametrize("payload", [b"\xff", b"null", b"{", b"[" * 10_000])
def test_what_is_not_a_json_object_is_refused(payload):
    with pytest.raises(MalformedError):
        read_message(LEVEL.topic, payload)


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(sorted(json.loads(LEVEL.payload))), JSON)
def test_any_value_gives_a_usable_reading_or_a_short_refusal(field, value):
    try:
        outcome = json.dumps(
            encode_reading(read_level(**{field: value}).reading()), allow_nan=False
        )
    except MalformedError as error:
        outcome = str(error)
    assert outcome.isprintable()


def test_a_snapshot_must_be_a_jpeg():
    jpeg, page = (
        Topics("ford").picture("snapshot", "a", one, START) for one in (b"\xff\xd8\xff", b"<")
    )
    assert read_message(jpeg.topic, jpeg.payload).jpeg() == b"\xff\xd8\xff"
    with pytest.raises(MalformedError, match="not a JPEG"):
        read_message(page.topic, page.payload)


def test_other_topics_and_withdrawals_carry_no_model():
    for topic in ("floodeye/ford/cap", "floodeye/ford/level", "floodeye/ford/level/a/b", "other"):
        assert read_message(topic, LEVEL.payload) is None
    assert read_message("floodeye/ford/alarm/high", b"") is None
