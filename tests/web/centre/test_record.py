"""A hydrologist's work on a gauge's record, through the API and in a browser."""

import csv

import pytest
from playwright.sync_api import expect

from tests.boards import served_board
from tests.browsers import browser_page, log_client_in, log_in

WAIT_MS = 60_000
GAUGE = "/api/v1/stations/ford/gauges/staff"
TABLE = "time;level;note\n2025-07-14 12:05;1,02;=1+1\n2025-07-14 12:15;1,10;<b>\n2025-07-14 12:20;1,17;\n"  # noqa: E501


@pytest.fixture
def board(tmp_path):
    with served_board(tmp_path, display={"timezone": "Europe/Berlin"}) as board:
        for minute, level_m in ((0, 1.0), (10, 1.1), (20, 1.2)):
            board.level("ford", level_m, time=f"2025-07-14T10:{minute:02}:00Z")
        board.level("ford", 9.0, time="2025-07-14T10:30:20Z")
        board.level("ford", 2.0, time="2025-07-14T10:40:00Z", range="above", sigma_m=None)
        log_client_in(board.client, board.access)
        yield board


def post(board, path, status=200, **body):
    answer = board.client.post(f"{GAUGE}/{path}", json={k.rstrip("_"): v for k, v in body.items()})
    assert answer.status_code == status, answer.text
    return answer.json()


def download(board, path):
    return list(csv.DictReader(board.client.get(f"{GAUGE}/{path}").text.splitlines()))


def test_one_export_gives_raw_and_corrected_and_the_released_one_is_unchanged(board):
    released = [board.client.get(f"{GAUGE}/readings{suffix}").text for suffix in ("", ".csv")]
    minute = "2025-07-14 12:30"
    post(board, "corrections", kind="reject", from_=minute, to=minute, reason="@boat")
    drift = {"from_": "2025-07-14 12:00", "to": "2025-07-14 12:20", "end_shift": "-4 cm"}
    post(board, "corrections", kind="shift", shift=0, reason="drift", **drift)
    step = {"kind": "shift", "from_": "2025-07-14T10:20Z", "shift": -0.04, "reason": "sunk"}
    made = post(board, "corrections", **step)["correction"]
    assert "already does" in post(board, "corrections", 400, **step)["error"]

    rows = download(board, "readings.csv?corrected=true")
    assert [list(row.values())[12:] for row in rows] == [
        ["1.0", "", "1", "0.0", "0"],
        ["1.08", "", "1", "-0.02", "0"],
        ["1.16", "", "1", "-0.04", "0"],
        ["", "", "4", "-0.04", "1"],
        ["", "1.96", "3", "-0.04", "0"],
    ]
    assert [dict(list(row.items())[:12]) for row in rows] == download(board, "readings.csv")
    spike = board.client.get(f"{GAUGE}/readings?corrected=true").json()["readings"][3]
    assert (spike["level_m"], spike["corrected_level_m"], spike["rejected"]) == (9.0, None, True)
    assert [board.client.get(f"{GAUGE}/readings{end}").text for end in ("", ".csv")] == released

    post(board, "corrections/withdraw", 400, ids=[made["id"], 99])
    post(board, "corrections/withdraw", ids=[made["id"]])
    assert download(board, "readings.csv?corrected=true")[2]["corrected_level_m"] == "1.2"
    listed = [(row["reason"], row["withdrawn_by"]) for row in download(board, "corrections.csv")]
    assert listed == [("drift", ""), ("sunk", "Officer"), ("'@boat", "")]


def test_staff_readings_give_the_bias_and_stay_listed_when_withdrawn(board):
    for added in (3, 0):
        answer = board.client.post(f"{GAUGE}/staff-readings/table", content=TABLE)
        assert answer.json()["added"] == added
    post(board, "staff-readings", time="14.7.2025 12:10", level="50 cm")
    post(board, "staff-readings/withdraw", ids=[4])
    post(board, "corrections", kind="shift", from_="2025-07-14", shift="-0,03", reason="bias")
    found = board.client.get(f"{GAUGE}/staff-readings").json()
    assert found["bias"] == {
        "raw": {"count": 3, "mean_m": 0.036667, "median_m": 0.03, "scatter_m": 0.011547},
        "corrected": {"count": 3, "mean_m": 0.006667, "median_m": 0.0, "scatter_m": 0.011547},
    }
    assert [one["withdrawn_by"] for one in found["staff_readings"]] == [None, "Officer", None, None]
    assert download(board, "staff-readings.csv")[0]["note"] == "'=1+1"
    assert "&lt;b&gt;" in board.client.get("/stations/ford/record").text


def test_what_would_spoil_the_record_is_refused(board):
    shift = {"kind": "shift", "from_": "2025-07-14", "shift": "1 cm", "reason": "why"}
    reject = shift | {"kind": "reject", "shift": None}
    for path, body, problem in (
        ("staff-readings", {"time": "2025-03-30 02:30", "level": 1}, "never came"),
        ("staff-readings", {"time": "2025-07-14", "level": 1}, "time of day"),
        ("staff-readings", {"time": "2150-07-14 12:00", "level": 1}, "in the future"),
        ("staff-readings", {"level": "deep"}, "level: give m"),
        ("corrections", shift | {"reason": " "}, "reason: say why"),
        ("corrections", shift | {"to": "2025-07-13"}, "to: give a time after"),
        ("corrections", shift | {"end_shift": "2 cm"}, "prorated"),
        ("corrections", shift | {"shift": "0"}, "shift: give"),
        ("corrections", reject | {"to": "2150-01-01"}, "only past readings"),
    ):
        assert problem in post(board, path, 400, **body)["error"]
    assert board.client.get("/stations/ford/record?gauge=other").status_code == 404
    assert download(board, "corrections.csv") == download(board, "staff-readings.csv") == []


@pytest.mark.slow
def test_a_pasted_table_gives_a_bias_that_becomes_a_shift(board):
    with browser_page() as page:
        log_in(page, board.access.login_link)
        page.goto(f"{board.url.rstrip('/')}/stations/ford/record?gauge=staff")
        page.get_by_label("Level, m").fill("deep")
        page.get_by_role("button", name="Add", exact=True).click()
        expect(page.locator("form [role=alert]")).to_contain_text("level: give m", timeout=WAIT_MS)
        page.get_by_text("Many staff readings").click()
        page.get_by_label("Paste a table").fill(TABLE)
        page.get_by_role("button", name="Add all").click()
        expect(page.locator("#saved")).to_have_text("3 staff readings added.", timeout=WAIT_MS)
        page.get_by_role("button", name="Shift by -0.030 m").click()
        page.get_by_role("button", name="Shift", exact=True).click()
        expect(page.locator(".bias tbody tr").last).to_contain_text(
            "Corrected +0.007+0.000", timeout=WAIT_MS
        )
        page.on("dialog", lambda dialog: dialog.accept())
        page.get_by_role("button", name="Withdraw the last table").click()
        expect(page.get_by_text("Withdrawn by Officer")).to_have_count(3, timeout=WAIT_MS)
