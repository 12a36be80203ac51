import base64
import tomllib
from copy import deepcopy
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.config.base import Section
from floodeye.config.model import Config
from floodeye.errors import RefusedError
from floodeye.remote.overlay import (
    ALLOWED,
    attachment_name,
    check_overlay,
    find_overlay_problems,
    merge,
    unpack_attachments,
)

HIGH = {"id": "high", "gauge": "creek", "kind": "above", "severity": "warning", "level_m": 1.0}
IDS = st.sampled_from("abcde")
KEYS = {"level_m": st.integers(0, 9), "kind": st.sampled_from(["above", "rise"])}
ENTRY = st.fixed_dictionaries({"id": IDS}, optional=KEYS)
REMOVAL = st.fixed_dictionaries({"id": IDS, "remove": st.just(True)})
seeded = settings(derandomize=True, deadline=None, database=None)


def files(entry):
    return st.fixed_dictionaries({"alarms": st.lists(entry, unique_by=lambda one: one["id"])})


@seeded
@given(files(ENTRY), files(ENTRY | REMOVAL))
def test_the_overlay_wins_and_the_rest_is_untouched(base, overlay):
    before = deepcopy((base, overlay))
    merged = merge(base, overlay)
    assert (base, overlay) == before
    assert merge(merged, overlay) == merged
    by_id = {entry["id"]: entry for entry in merged["alarms"]}
    assert len(by_id) == len(merged["alarms"])
    for change in overlay["alarms"]:
        entry = by_id.pop(change["id"], None)
        assert entry is None if "remove" in change else change.items() <= entry.items()
    changed = {change["id"] for change in overlay["alarms"]}
    assert list(by_id.values()) == [one for one in base["alarms"] if one["id"] not in changed]


@seeded
@given(
    st.recursive(
        st.none() | st.floats() | st.text(max_size=3) | st.booleans(),
        lambda inner: (
            st.lists(inner, max_size=2)
            | st.dictionaries(st.sampled_from(["id", "unset", "surface", "source", "kind"]), inner)
        ),
    ),
    st.sampled_from(sorted(ALLOWED)),
)
def test_whatever_the_policy_passes_can_be_merged(value, section):
    for overlay in ({section: value}, {section: [value]}):
        if not find_overlay_problems(overlay):
            assert merge({"station": {"id": "marsh"}}, overlay)["station"] == {"id": "marsh"}


def test_a_new_kind_drops_the_keys_of_the_old():
    change = {"id": "high", "kind": "rise", "rate_m_per_h": 0.3}
    (alarm,) = merge({"alarms": [HIGH]}, {"alarms": [change]})["alarms"]
    assert alarm == change | {"gauge": "creek", "severity": "warning"}


def test_a_key_can_be_unset_and_its_neighbours_stay():
    base = {"schedule": {"every_s": 900, "fast_every_s": 5}}
    assert merge(base, {"schedule": {"unset": ["fast_every_s"]}}) == {"schedule": {"every_s": 900}}


@pytest.mark.parametrize(
    "text",
    [
        'remote.trusted_keys = ["x"]',
        'station.id = "weir"',
        'station.data_dir = "data"',
        'mqtt.password_file = "secret"',
        'mqtt.password_credential = "secret"',
        'mqtt.unset = ["ca_file"]',
        'mqtt.url = "mqtt://ana:secret@localhost"',
        "schedule.added_later = 1",
        "schedule.every_s = nan",
        'schedule.every_s.file = "secret"',
        'unset = ["remote"]',
        'gauges = [{id = "g", surface.file = "secret"}]',
        'alarms = [{id = "a"}, {id = "a"}]',
        'alarms = [{id = "a", remove = true, level_m = 1}]',
        "alarms = [{level_m = 1}]",
        *(
            f'cameras = [{{id = "c", {key}}}]'
            for key in (
                'source = ["rpicam-vid"]',
                'source = "inbox"',
                'source = "/dev/video0"',
                'source = "sim:flood"',
                'source = "file:///secret.mp4"',
                'source = "rtsp://ana:secret@localhost/1"',
                'source = "http://localhost/snap?user=a&Pass%77ord=secret"',
                'reference = "secret.jpg"',
                'reference.attachment = "../secret.jpg"',
                'calibration = "secret.json"',
                'certificate_sha256 = "secret"',
                "legacy_tls = true",
                'unset = ["certificate_sha256"]',
                'unset = ["ca_file"]',
            )
        ),
    ],
)
def test_what_is_local_or_secret_is_refused_and_not_quoted(text):
    with pytest.raises(RefusedError) as refusal:
        check_overlay(tomllib.loads(text))
    assert "secret" not in str(refusal.value)


def test_a_camera_can_be_given_a_new_address():
    assert not find_overlay_problems(
        {"cameras": [{"id": "c", "source": "rtsp://localhost/cam?channel=1"}]}
    )


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return set(annotation.model_fields)
    return set().union(*map(keys_of, get_args(annotation)))


@pytest.mark.parametrize("section", ["alarms", "station_alarms", "schedule", "combined"])
def test_every_key_of_the_sections_without_paths_has_been_allowed(section):
    keys = keys_of(Config.model_fields[section].annotation)
    assert keys - {"basin", "rating"} == ALLOWED[section]  # those name local files


def test_an_attachment_must_be_there_and_match_its_name():
    name = attachment_name(b"picture", "jpg")
    overlay = {"cameras": [{"id": "c", "reference": {"attachment": name}}]}
    assert unpack_attachments(overlay, {name: base64.b64encode(b"picture").decode()}) == {
        name: b"picture"
    }
    for attachments in ({}, {name: "AAAA"}, {name: "?"}):
        with pytest.raises(RefusedError, match="attachment"):
            unpack_attachments(overlay, attachments)
