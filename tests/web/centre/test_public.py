import re
from datetime import UTC, datetime, timedelta

import pytest
from lxml import etree
from pydantic import ValidationError

from floodeye.centre.corrections import Correction, add_correction
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.public_config import PublicSection
from tests.boards import JPEG, in_minutes, served_board
from tests.needs import real_data

PUBLIC = {
    "title": "Vale <b>rivers",
    "stations": ["ford", "weir", "new"],
    "pictures": ["weir"],
    "contact": "Call 112",
    "cap": {"sender": "floods@example.org", "instruction": "Keep off the road."},
    "areas": [{"id": "weir", "area": "Old town", "polygon": [[1, 1], [1, 2], [2, 2]]}],
}
SITE = {"name": "Mill <Ford>", "river": "Wye", "latitude": 52.1, "longitude": -2.7, "units": "ft"}
LIMITS = {"inner-name": {"gauge": "staff", "kind": "above", "severity": "warning", "level_m": 2.0}}


@pytest.fixture
def board(tmp_path, monkeypatch):
    monkeypatch.setattr("floodeye.web.cache.FRESH_S", 0)
    monkeypatch.setattr("floodeye.web.cache._MAX_PAUSE_S", 0)
    with served_board(tmp_path, public=PUBLIC) as board:
        board.status("ford", site=SITE, thresholds=LIMITS, every_s=600)
        yield board


def listed(board, station="ford"):
    stations = board.client.get("/public/stations.json").json()["stations"]
    return next(one for one in stations if one["id"] == station)


def state(board):
    return listed(board)["state"], listed(board)["level_m"]


def read_feed(board):
    """Return each message's fields, oldest first, as an aggregator follows the links."""
    schema = etree.XMLSchema(etree.parse(real_data("cap") / "CAP-v1.2.xsd"))
    feed, alerts = etree.fromstring(board.client.get("/public/cap.atom").content), []
    for link in feed.iterfind("{*}entry/{*}link[@type='application/cap+xml']"):
        schema.assertValid(root := etree.fromstring(board.client.get(link.get("href")).content))
        alerts.append({etree.QName(one).localname: one.text for one in root.iter()})
    return alerts[::-1]


def test_only_a_current_good_level_under_its_thresholds_is_normal(board):
    assert listed(board, "new")["state"] == "unknown"
    board.level("ford", 1.0, minute=-300)
    assert state(board) == ("unknown", None)
    assert "No level since" in board.client.get("/public/stations/ford").text
    for minute, (level_m, changes, expected) in enumerate(
        [
            (1.0, {}, "normal"),
            (None, {}, "unknown"),
            (1.1, {"quality": "suspect"}, "unknown"),
            (1.5, {"range": "above"}, "unknown"),
            (2.1, {}, "unconfirmed"),
            (1.2, {}, "normal"),
        ],
        -6,
    ):
        board.level("ford", level_m, minute, **changes)
        assert state(board) == (expected, level_m)
    page = board.client.get("/public/stations/ford").text
    assert all(text in page for text in ("3.94 ft", "Mill &lt;Ford&gt;", "Flood warning 6.56 ft"))
    assert "2.62 ft below warning level" in page
    board.alarm("ford", "dry", kind="below", severity="emergency")
    board.alarm("ford", confirmed=False)
    assert listed(board)["text"] == "Flood warning, not confirmed"
    board.alarm("ford", update="confirmed", time=in_minutes(1))
    board.silence("ford")
    assert state(board) == ("warning", None)
    assert "Keep off the road." in board.client.get("/public/stations/ford").text
    board.store.retire("ford", "Ann")
    assert listed(board)["text"] == "Not in service"


def test_faults_tests_names_and_unlisted_stations_never_show(board):
    board.level("ford", 1.0)
    board.alarm("ford", "_disk", kind="disk", gauge=None, message="hush")
    board.alarm("ford", "drill", exercise=True, message="hush")
    board.alarm("hidden")
    assert (state(board), read_feed(board)) == (("normal", 1.0), [])
    board.alarm("ford", "inner-name", message="hush", acknowledged_by="Annika")
    paths = "", "/", "/stations.json", "/stations/ford", "/stations/new", "/cap.atom"
    answers = [board.client.get(f"/public{path}").raise_for_status() for path in paths]
    text = "".join(answer.text for answer in answers) + str(read_feed(board))
    assert not re.search("hush|Annika|inner-name|hidden<|/hidden|staff|disk|drill|<b>rivers", text)
    for path in set(re.findall(r'(?:src|href)="(/[^"]*)"', text)):
        assert path.startswith("/public")
        board.client.get(path).raise_for_status()
    missing = "/stations/hidden", "/stations/none", "ity", "/assets/centre.css", "/cap/x.xml"
    refusals = [board.client.get(f"/public{path}") for path in missing]
    assert {(one.status_code, one.text) for one in refusals} == {(404, refusals[0].text)}


def test_pictures_show_only_by_choice(board):
    for station in ("ford", "weir"):
        board.snapshot(station)
    assert board.client.get("/public/stations/weir/picture.jpg").content == JPEG
    assert "picture.jpg" in board.client.get("/public/stations/weir").text
    assert board.client.get("/public/stations/ford/picture.jpg").status_code == 404
    assert "picture.jpg" not in board.client.get("/public/stations/ford").text


def test_a_rejected_reading_is_nowhere(board):
    board.level("ford", 1.0, minute=-9)
    board.level("ford", 1.9, minute=-1)
    now = datetime.now(UTC)
    period = {"start": now - timedelta(minutes=2), "end": now}
    about = {"station": "ford", "gauge": "staff", "kind": "reject", "reason": "a boat"}
    add_correction(
        board.store.database, Correction(**about, **period, entered_by="Ann", entered=now)
    )
    assert state(board) == ("unknown", None)
    page = board.client.get("/public/stations/ford").text
    assert ("Corrected" in page, "6.23" in page, "a boat" in page) == (True, False, False)
    assert " " not in re.search(r'class="trace" d="([^"]*)"', page)[1]  # one point is left


def test_a_flood_is_one_chain_that_a_restart_does_not_change(board, tmp_path):
    board.alarm("ford", confirmed=False, time=in_minutes(-9))
    assert read_feed(board) == []
    board.alarm("ford", update="confirmed", time=in_minutes(-8))
    board.alarm("ford", "fast", kind="rise", severity="watch")
    board.alarm("ford", update="repeat", time=in_minutes(-7))
    board.alarm("ford", "top", severity="emergency", range="above")
    for alarm in ("fast", "top", "high"):
        board.alarm("ford", alarm, state="cleared")
    board.alarm("ford", episode="next", time=in_minutes(1))
    alerts = read_feed(board)
    assert [(one["msgType"], one["severity"], one["responseType"]) for one in alerts] == [
        ("Alert", "Severe", "Monitor"),
        ("Update", "Extreme", "Monitor"),
        ("Update", "Severe", "Monitor"),
        ("Update", "Minor", "AllClear"),
        ("Alert", "Severe", "Monitor"),
    ]
    names = [f"floods@example.org,{one['identifier']},{one['sent']}" for one in alerts]
    assert alerts[3]["references"].split() == names[:3]
    assert (alerts[0]["status"], alerts[0]["scope"]) == ("Actual", "Public")
    assert alerts[0]["headline"] == "Flood warning: Wye at Mill <Ford>"
    assert alerts[0]["circle"] == "52.100000,-2.700000 1"
    assert "was at least 6.89 ft" in alerts[1]["description"]
    with served_board(tmp_path, public=PUBLIC) as again:
        assert [one | {"web": 0} for one in read_feed(again)] == [a | {"web": 0} for a in alerts]
    board.store.retire("ford", "Ann")
    assert read_feed(board)[-1]["msgType"] == "Cancel"


def test_a_simulated_flood_says_so(board):
    board.level("weir", 2.1, simulated=True)
    board.alarm("weir", simulated=True)
    (alert,) = read_feed(board)
    assert (alert["status"], alert["headline"][:9]) == ("Test", "SIMULATED")
    assert (alert["areaDesc"], len(alert["polygon"].split())) == ("Old town", 4)
    assert "instruction" not in alert
    assert "Simulated" in board.client.get("/public").text
    assert listed(board, "weir")["simulated"]


def test_a_flood_is_told_without_the_database_and_an_error_is_not(board, monkeypatch):
    def fail(*_, **__):
        raise error

    board.level("ford", 2.1)
    board.alarm("ford")
    error = CentreDatabaseError("hush")
    monkeypatch.setattr(board.store.database, "rows", fail)
    assert [one["msgType"] for one in read_feed(board)] == ["Alert"]
    assert "6.89 ft" in board.client.get("/public/stations/ford").text
    error = RuntimeError("hush")
    answer = board.client.get("/public")
    assert (answer.status_code, "hush" in answer.text) == (503, False)


def test_without_the_section_there_is_no_page(tmp_path):
    with served_board(tmp_path) as board:
        assert board.client.get("/public").status_code == 404


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"pictures": ["b"]}, "add it to stations"),
        ({"areas": [{"id": "a"}, {"id": "a"}]}, "twice"),
        ({"cap": {"sender": "a b"}}, "no space"),
    ],
)
def test_a_wrong_section_is_refused(keys, why):
    with pytest.raises(ValidationError, match=why):
        PublicSection.model_validate({"stations": ["a"]} | keys)
