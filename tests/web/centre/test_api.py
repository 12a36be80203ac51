"""The centre's JSON API, its downloads and its actions."""

import csv
import io

from floodeye.errors import FloodeyeError
from tests.boards import HIGH, JPEG
from tests.browsers import log_client_in

FORD = "/api/v1/stations/ford"


def test_a_silent_stations_level_moves_from_current_to_last_known(board):
    board.level("ford", 1.25)
    board.status("ford")
    (gauge,) = board.client.get(FORD).json()["gauges"]
    assert (gauge["current"]["level_m"], gauge["last_known"]) == (1.25, None)
    board.silence("ford")

    listing, details = board.client.get("/api/v1/stations").json(), board.client.get(FORD).json()
    assert listing["counts"]["silent"] == 1
    for station in (*listing["stations"], details):
        (gauge,) = station["gauges"]
        assert (station["condition"], station["silence"]["reason"]) == ("silent", "lost")
        assert (gauge["current"], gauge["last_known"]["level_m"]) == (None, 1.25)
    assert not {"state", "gauges"} & details["last_status"].keys()
    (entry,) = board.client.get("/api/v1/history?station=ford").json()["entries"]
    assert entry["alarm"] == "_no_contact"


def test_pages_of_readings_neither_skip_nor_repeat_and_the_csv_is_inert(board):
    for second in (0, 1, 1, 1, 2, 3):
        board.level("ford", 1.0, time=f"2024-07-04T00:00:0{second}Z", source="=1+1")
    board.level("ford", 3.0, time="2024-07-05T00:00:00Z", range="above")
    path, seqs, start = f"{FORD}/gauges/staff/readings", [], "2024-07-04"
    while start:
        page = board.client.get(path, params={"from": start, "to": "2024-07-04", "limit": 2}).json()
        seqs.append([reading["seq"] for reading in page["readings"]])
        start = page["next_from"]
    assert seqs == [[1, 2, 3, 4], [5, 6]]

    download = board.client.get(f"{path}.csv")
    first, *_, last = table = list(csv.DictReader(io.StringIO(download.text)))
    assert (len(table), first["source"], last["level_m"], last["bound_m"]) == (
        7,
        "'=1+1",
        "",
        "3.0",
    )
    assert download.headers["transfer-encoding"] == "chunked"
    assert download.headers["content-disposition"] == 'attachment; filename="ford-staff.csv"'
    assert board.client.get(f"{path}?from=soon").json()["error"].startswith("from: 'soon' is not")
    assert board.client.get(f"{path}?limit=0").status_code == 400
    assert board.client.get(f"{FORD}/gauges/absent/readings.csv").status_code == 404


def test_a_snapshot_is_served_only_as_a_jpeg(board):
    board.snapshot("ford", JPEG + b"<html><script></script>")
    answer = board.client.get(f"{FORD}/cameras/mast/snapshot.jpg", headers={"accept": "text/html"})
    assert answer.content.startswith(JPEG)
    assert answer.headers["content-type"] == "image/jpeg"
    assert answer.headers["x-content-type-options"] == "nosniff"
    assert board.client.get(f"{FORD}/cameras/other/snapshot.jpg").status_code == 404


def test_no_action_is_taken_without_a_login_and_the_pages_token(board):
    seen = {"id": board.alarm("ford")}
    board.silence("ford")
    actions = ["alarms/high/acknowledge", "alarms/high/threshold", "silence/acknowledge"]
    actions += ["cameras/mast/snapshot", "retire"]

    def statuses():
        return {board.client.post(f"{FORD}/{one}", json=seen).status_code for one in actions}

    assert statuses() == {401}
    log_client_in(board.client, board.access)
    del board.client.headers["X-CSRF-Token"]
    assert statuses() == {403}
    assert not board.actions.asked
    assert board.store.station("ford").retired_by is None


def test_actions_carry_the_officers_name_and_what_they_saw(board):
    event_id, post = board.alarm("ford"), board.client.post
    log_client_in(board.client, board.access, "Ana")
    assert post(f"{FORD}/alarms/high/acknowledge", json={"id": event_id}).is_success
    assert post(f"{FORD}/alarms/low/acknowledge", json={"id": event_id}).status_code == 400
    assert post(f"{FORD}/cameras/mast/snapshot").is_success
    assert board.actions.asked == [("ford", "high", "Ana", event_id), ("ford", "mast", "Ana")]
    assert "in contact" in post(f"{FORD}/retire").json()["error"]

    board.silence("ford")
    assert post(f"{FORD}/silence/acknowledge", json={"id": "earlier"}).status_code == 400
    post(f"{FORD}/silence/acknowledge", json={"id": board.store.station("ford").silence.id})
    assert board.client.get(FORD).json()["silence"]["acknowledged_by"] == "Ana"
    assert post(f"{FORD}/retire").is_success
    assert board.client.get("/api/v1/stations").json()["stations"] == []
    assert board.client.get(FORD).json()["retired_by"] == "Ana"


def test_a_threshold_with_a_unit_is_converted_to_that_of_its_alarm(board):
    rise = {"id": "fast", "gauge": "creek", "kind": "rise", "severity": "watch", "rate_m_per_h": 1}
    board.config("ford", alarms=(HIGH, rise))
    log_client_in(board.client, board.access, "Ana")

    def change(alarm, value):
        body = {"value": value, "revision": 3}
        return board.client.post(f"{FORD}/alarms/{alarm}/threshold", json=body).json()

    assert "is in m;" in change("high", "6 in/h")["error"]
    assert "is in m/h;" in change("fast", "6 in")["error"]
    assert not board.actions.asked
    assert "is 0.9144 m." in change("high", "3,0 ft")["message"]
    change("fast", "6 in/h")
    assert [asked[2] for asked in board.actions.asked] == [0.9144, 0.1524]


def test_a_threshold_is_pending_until_the_station_answers(board):
    board.config("ford")
    log_client_in(board.client, board.access, "Ana")

    def change(value):
        body = {"value": value, "revision": 3}
        return board.client.post(f"{FORD}/alarms/high/threshold", json=body).json()

    def find_pending():
        return board.app.state.centre.find_pending(board.store.station("ford"))

    for wrong in ("", "nan", "1,2,3", "2 s", "1e400", True, None, 1e300):
        assert change(wrong)["error"].startswith("value: ")
    assert not board.actions.asked
    board.actions.answer = FloodeyeError("Revision 4 was refused: too low")
    assert change(2) == {"error": "Revision 4 was refused: too low"}
    assert find_pending() is None

    board.actions.answer = "Revision 4 is not in force yet."
    assert change(" 1,75 ")["outcome"] == "pending"
    assert board.actions.asked[-1] == ("ford", "high", 1.75, "Ana", 3, False)
    assert (find_pending().by, find_pending().value) == ("Ana", 1.75)
    board.config("ford", revision=4, outcome="refused", reason="out of range")
    assert find_pending() is None


def test_a_threshold_of_flow_takes_its_own_units(board):
    common = {"gauge": "creek", "severity": "watch"}
    much = common | {"id": "much", "kind": "discharge", "discharge_m3_s": 30}
    fast = common | {"id": "fast", "kind": "velocity", "velocity_m_s": 2}
    board.config("ford", alarms=(much, fast))
    log_client_in(board.client, board.access, "Ana")

    def change(alarm, value, suffix=""):
        body = {"value": value, "revision": 3}
        return board.client.post(f"{FORD}/alarms/{alarm}/threshold{suffix}", json=body).json()

    assert "is in m3/s;" in change("much", "8 ft/s")["error"]
    change("much", "1200 cfs")
    change("much", "1200", "/ft")
    change("fast", "10", "/ft")
    sent = [asked[2] for asked in board.actions.asked]
    assert sent == [33.98021591, 33.98021591, 3.048]
