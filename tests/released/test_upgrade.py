"""Today's floodeye opens what each earlier release wrote, and keeps all that it offered.

Each folder beside this file is one release, recorded by `record.py`. In it, `expected.json` holds
what that release itself showed on opening the files, and `surface.json` lists its interface.
Fields, keys and flags may be added, but none may go or change.
"""

import json
import sqlite3
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.needs import package
from tests.postgres import Postgres
from tests.released import usage

FOLDERS = sorted(file.parent for file in Path(__file__).parent.glob("*/expected.json"))
CENTRE_CLOCK = {".time"}  # the fields of an answer that tell the present
NOTICE_AGE = {"[].delayed", "[].text"}  # the text's heading says whether it is delayed


@dataclass(frozen=True)
class Release:
    """A release's folder of fixtures, with its two JSON files loaded."""

    folder: Path
    expected: dict
    surface: dict


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def release(request):
    files = (request.param / f"{name}.json" for name in ("expected", "surface"))
    return Release(request.param, *(json.loads(file.read_text()) for file in files))


def changes(old, new, ignore=(), path=""):
    """List where `new` lacks or alters a part of `old`. Fields in `ignore` need only exist."""
    if path in ignore:
        return []
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{path}.{key} is gone" for key in old if key not in new]
        pairs = [(old[key], new[key], f"{path}.{key}") for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found, pairs = [], [(*items, f"{path}[]") for items in zip(old, new, strict=True)]
    else:
        return [] if old == new else [f"{path} was {old!r} and is {new!r}"]
    return found + [one for was, now, place in pairs for one in changes(was, now, ignore, place)]


def lost(old, new):
    """List the items of `old` that `new` lacks."""
    return sorted(set(old) - set(new))


def waiting_payloads(release):
    """Return what the release's station had not yet sent."""
    uri = f"{(release.folder / 'station/data/floodeye.db').as_uri()}?immutable=1"
    with closing(sqlite3.connect(uri, uri=True)) as database:
        return {payload.decode() for (payload,) in database.execute("SELECT payload FROM outbox")}


def csv_changes(old, new):
    """List the lines that differ, apart from columns added at the end."""
    return [now for was, now in zip(old, new, strict=True) if not f"{now},".startswith(f"{was},")]


def test_a_release_is_recorded():
    assert FOLDERS


def test_every_command_flag_key_and_payload_field_remains(release):
    today = usage.list_surface()
    # NDWI is still the default, but for a scene with SWIR, in which it could miss a muddy flood.
    corrected = ["floodeye survey shoreline --index = ndwi"]
    missing = [fact for part in today for fact in lost(release.surface[part], today[part])]
    assert missing == corrected


@pytest.mark.slow
def test_a_station_goes_on_where_the_release_stopped(release, tmp_path, broker):
    routes, old = release.surface["routes"]["station"], release.expected["station"]
    new = usage.open_station(release.folder, tmp_path / "station", broker, routes)

    assert csv_changes(old["export"], new["export"]) == []
    assert new["evidence"] == old["evidence"]
    # Byte for byte. Only a state that was sent before may give way to the alarm's overdue repeat.
    missing = [one.partition(" ") for one in lost(old["backlog"], new["backlog"])]
    repeated = {one.partition(" ")[0] for one in new["backlog"] if '"update":"repeat"' in one}
    assert {topic for topic, _, _ in missing} <= repeated
    assert waiting_payloads(release).isdisjoint(payload for _, _, payload in missing)
    levels = [json.loads(one.partition(" ")[2]) for one in new["backlog"] if "/level/" in one[:40]]
    assert sorted(level["seq"] for level in levels) == [4, 5]  # no old picture is measured again

    varying = {".time", ".config.mqtt.url", ".config.web.port"}
    assert changes(old["first config state"], new["first config state"], varying) == []
    assert new["first config state"]["running_revision"] == 1
    assert new["first status"]["raised"] == old["first status"]["raised"] != []

    reading, was = new["last reading"], old["last reading"]
    assert (reading["seq"], reading["series"]) == (6, was["series"])
    assert reading["level_m"] == pytest.approx(was["level_m"], abs=0.1)
    assert new["last status"]["raised"] == old["last status"]["raised"]
    assert new["episodes"] == old["episodes"]  # none was cleared, or raised anew

    for name in ("last status", "last reading"):
        assert lost(usage.field_paths(old[name]), usage.field_paths(new[name])) == []
    for name in ("topics", "retained", "metrics"):
        assert lost(old[name], new[name]) == []
    assert new["missing routes"] == []


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_centre_shows_its_record_and_delivers_what_waited(
    release, database, tmp_path, idle_broker
):
    routes, old = release.surface["routes"]["centre"], release.expected[database]
    with ExitStack() as stack:
        url = None
        if database == "postgres":  # the dump names the schema `public`
            url = stack.enter_context(Postgres()).new_url().partition("?")[0]
        new = usage.open_centre(release.folder, tmp_path / "centre", idle_broker, url, routes)

    for request, answer in old["api"].items():
        assert changes(answer, new["api"][request], CENTRE_CLOCK) == [], request
    assert csv_changes(old["csv"], new["csv"]) == []
    assert (new["snapshot"], new["page status"]) == (old["snapshot"], 200)
    assert changes(old["notices"], new["notices"], NOTICE_AGE) == []
    assert [notice["alarm"] for notice in new["notices"]] == ["high", "_no_contact"]
    assert new["missing routes"] == []


def test_every_route_of_the_set_up_remains(release, tmp_path):
    with usage.running_setup(tmp_path) as (_, client):
        assert usage.missing_routes(client, release.surface["routes"]["setup"]) == []
        assert usage.missing_routes(client, ["GET /absent", "PUT /"]) == ["GET /absent", "PUT /"]


def test_a_progress_file_is_resumed_without_measuring_again(release, tmp_path):
    lines = usage.resume_measuring(release.folder, tmp_path / "archive")
    assert csv_changes(release.expected["archive"], lines) == []


def test_a_lens_and_a_pose_still_lead_to_the_true_level(release, tmp_path):
    level_m, again = usage.use_calibrations(release.folder, tmp_path / "site")
    old = json.loads((release.folder / "calibration" / "pose.json").read_text())
    assert level_m == pytest.approx(usage.FLOOD_M, abs=0.08)  # two pixels
    assert changes(old["lens"], again["lens"]) == []
    assert again["pose"]["position_m"] == pytest.approx(old["pose"]["position_m"], abs=0.01)


@pytest.mark.slow
def test_a_depth_model_gives_the_same_depths(release, tmp_path):
    package("torch")
    depths_m = usage.predict_depths(release.folder, tmp_path / "survey")
    assert depths_m == pytest.approx(release.expected["depths_m"], abs=1e-3)
