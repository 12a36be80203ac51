"""Logging in to the centre, managing accounts and tokens, and the audit log that results."""

import csv
import re
from datetime import UTC, datetime

import pytest
from sqlalchemy import text

from floodeye.centre.audit import AuditEntry, AuditFilter, AuditLog
from floodeye.centre.database import CentreDatabaseError
from floodeye.errors import FloodeyeError
from floodeye.notify.links import LinkMaker
from floodeye.web.centre.context import CentreContext
from tests.browsers import PHONE, browser_page, log_in
from tests.logins import OWN, SHARED, served_accounts

PAGE = {"Accept": "text/html"}
STATIONS = "/api/v1/stations"
SNAPSHOT = f"{STATIONS}/weir/cameras/mast/snapshot"


@pytest.fixture
def board(tmp_path):
    with served_accounts(tmp_path, sections={"display": {"timezone": "Asia/Tokyo"}}) as board:
        board.status("weir")
        yield board


def read_log(board, *names):
    entries = reversed(board.audit.fetch(AuditFilter(), 100))
    return [tuple(getattr(entry, name) for name in names) for entry in entries]


def try_login(client, name, password, **headers):
    return client.post("/login", data={"name": name, "password": password}, headers=headers)


def test_the_first_account_closes_free_looking_and_the_link_still_admits(tmp_path):
    with served_accounts(tmp_path, shared=None, roles=()) as board:
        board.status("weir")
        linked, stranger = board.visit("Ana"), board.visit()
        assert stranger.get(STATIONS).status_code == 200
        linked.post(SNAPSHOT)
        linked.post("/accounts", data={"name": "Ana", "role": "officer", "password": OWN})
        assert stranger.get(STATIONS).status_code == 401
        linked.post(SNAPSHOT)
        assert try_login(stranger, "ANA", OWN).status_code == 303
        board.visit().post(SNAPSHOT, auth=("ana", OWN))
        board.visit("Ana " + "x" * 70).post(SNAPSHOT)
        names = [asked[2] for asked in board.actions.asked]
        assert names == ["Ana", "Ana (no account)", "Ana", f"Ana {'x' * 47} (no account)"]
        assert read_log(board, "person", "via")[1] == ("Ana (no account)", "login link")


def test_a_role_holds_at_once_and_disabling_or_a_new_password_ends_sessions(board):
    admin, officer = board.visit("administrator"), board.visit("officer")
    program = board.visit(token=board.accounts.add_token("officer", "script", "officer"))

    def after(action, **form):
        assert admin.post(f"/accounts/officer/{action}", data=form).status_code == 303
        basic = board.visit().post(SNAPSHOT, auth=("officer", OWN))
        return [one.status_code for one in (officer.post(SNAPSHOT), program.post(SNAPSHOT), basic)]

    assert after("role", role="viewer") == [403, 403, 403]
    assert after("role", role="officer") == [200, 200, 200]
    assert after("disable") == [401, 401, 401]
    assert after("enable") == [401, 200, 200]
    officer = board.visit("officer")
    assert after("password", password="something else") == [401, 200, 401]
    assert after("delete") == [401, 401, 401]
    refused = admin.post("/accounts/administrator/disable", headers=PAGE)
    assert (refused.status_code, "the only administrator" in refused.text) == (400, True)


@pytest.mark.slow
def test_changing_ones_own_password_needs_the_old_one_and_keeps_only_this_session(board):
    here, elsewhere = board.visit("viewer"), board.visit("viewer")
    form = {"current": OWN, "password": "a new password", "again": "a new password"}
    for wrong in ({"current": SHARED}, {"again": "a slip"}):
        assert here.post("/account/password", data=form | wrong).status_code == 400
    assert here.post("/account/password", data=form).status_code == 303
    assert [one.get(STATIONS).status_code for one in (here, elsewhere)] == [200, 401]
    assert try_login(elsewhere, "viewer", "a new password").status_code == 303


@pytest.mark.slow
def test_a_token_is_shown_once_and_only_its_owner_or_an_administrator_revokes_it(board):
    owner, form = board.visit("officer"), {"label": "<b>", "role": "viewer", "days": ""}
    page = owner.post("/account/tokens", data=form, headers=PAGE).text
    secret = re.search(r"floodeye_[0-9a-f]{48}", page)[0]
    program, (token,) = board.visit(token=secret), board.accounts.list_tokens("officer")
    assert (program.get(STATIONS).status_code, program.post(SNAPSHOT).status_code) == (200, 403)
    page = owner.get("/account").text
    assert ("Used 20" in page, "&lt;b&gt;" in page, secret in page) == (True, True, False)
    revoke = f"/account/tokens/{token.id}/revoke"
    assert [one.post(revoke).status_code for one in (board.visit("viewer"), owner)] == [404, 303]
    assert program.get(STATIONS).status_code == 401
    assert secret not in str(board.audit.fetch(AuditFilter(), 100))


@pytest.mark.slow
def test_a_stranger_learns_no_names_and_locks_out_no_known_browser(tmp_path):
    with served_accounts(tmp_path, shared=None) as board:
        board.accounts.set_enabled("viewer", False)
        known, stranger = board.visit("officer"), board.visit()
        known.post("/logout")
        tries = [("officer", "wrong"), ("viewer", OWN), ("nobody", OWN)]
        pages = {try_login(stranger, *one).text.replace(f'"{one[0]}"', "") for one in tries}
        assert len(pages) == 1
        statuses = [try_login(stranger, "Officer", "wrong").status_code for _ in range(5)]
        assert statuses == [403, 403, 403, 403, 429]
        assert try_login(stranger, "officer", OWN).status_code == 429
        assert try_login(known, "officer", OWN).status_code == 303
        assert try_login(stranger, "administrator", OWN).status_code == 303
        elsewhere = {"X-Forwarded-For": "192.0.2.7"}
        assert try_login(board.visit(), "officer", OWN, **elsewhere).status_code == 303


@pytest.mark.slow
def test_accounts_log_in_while_the_shared_password_is_throttled(board):
    client = board.visit()
    for _ in range(6):  # right passwords are not guesses at the shared one
        assert try_login(client, "viewer", OWN).status_code == 303
    assert [try_login(client, name, "wrong").status_code for name in "abcde"] == [403] * 5
    assert try_login(client, "f", SHARED).status_code == 429
    assert try_login(client, "officer", OWN).status_code == 303


@pytest.mark.slow
def test_a_proxy_that_passes_on_no_headers_still_gets_a_secure_login(tmp_path):
    with served_accounts(tmp_path, None, public_url="https://Floods.example:443") as board:
        answer = try_login(board.visit(), "viewer", OWN, Origin="https://floods.example")
        assert ["Secure" in one for one in answer.headers.get_list("set-cookie")] == [True, True]
        assert "Secure" not in try_login(board.visit(), "viewer", OWN).headers["set-cookie"]
        assert try_login(board.visit(), "viewer", OWN, Origin="https://b.example").is_client_error
        named = board.visit().get(STATIONS, auth=("viewer", OWN), headers={"Host": "a.example"})
        assert named.status_code == 200


def test_logins_and_tokens_work_while_the_database_is_down(board, monkeypatch):
    def fail(*_, **__):
        raise CentreDatabaseError("database down")

    secret = board.accounts.add_token("viewer", "wall", "viewer")
    with monkeypatch.context() as patch:
        patch.setattr(board.store.database, "translating_errors", fail)
        board.accounts.sync()
        assert board.visit("officer").get("/").status_code == 200
        assert board.visit(token=secret).get(STATIONS).status_code == 200
    assert read_log(board, "person", "action") == [("officer", "Logged in")]


def test_an_acknowledgement_does_not_fail_with_the_audit_log(board):
    board.alarm("weir")
    with board.store.database.transaction() as connection:
        connection.execute(text("DROP TABLE audit"))
    (incident,) = board.store.station("weir").incidents
    path = f"{STATIONS}/weir/incidents/{incident.id}/acknowledge"
    assert board.visit("officer").post(path, json={"round": incident.round}).status_code == 200
    assert board.store.station("weir").incidents[0].acknowledged_by == "officer"


@pytest.mark.slow
def test_an_acknowledgement_by_link_is_recorded_without_its_token(board, monkeypatch):
    monkeypatch.setattr(CentreContext, "list_recipients", lambda _: ["duty"])
    board.alarm("weir")
    (incident,) = board.store.station("weir").incidents
    link = LinkMaker(lambda: board.url, 3600).make_link(incident, "duty", datetime.now(UTC))
    phone, form = board.visit(), {"round": incident.round, "name": "officer"}
    phone.post(link, data=form, headers={"Origin": "https://b.example"})
    phone.post(link + "x", data=form)
    phone.post(link, data=form)
    assert read_log(board, "person", "via", "action", "outcome") == [
        ("", "", "Tried to make a change", "refused"),
        ("", "", "POST /a/{token}", "refused"),
        ("officer (duty)", "notice link", "Acknowledged the warning at weir by link", "done"),
    ]
    assert link[-24:] not in str(board.audit.fetch(AuditFilter(), 100))


def test_every_change_is_recorded_with_its_outcome_and_no_secret(board):
    stranger, officer = board.visit(), board.visit("officer")
    officer.get("/")
    board.visit(token=board.accounts.add_token("officer", "script", "officer")).post(SNAPSHOT)
    stranger.post(SNAPSHOT, auth=("officer", SHARED))
    officer.post(f"{STATIONS}/weir/retire")
    for board.actions.answer in (FloodeyeError("No answer"), KeyError("bug")):
        board.visit().post(SNAPSHOT, auth=("officer", OWN))
    stranger.post(SNAPSHOT, headers=PAGE)
    try_login(stranger, "s3cret as a name", "s3cret")
    stranger.get(STATIONS, auth=("VIEWER", "s3cret"))
    asked = "Asked weir for a picture from mast"
    rows = read_log(board, "person", "via", "action", "station", "outcome")
    assert rows[3][2].endswith("/stations/{station}/retire")
    assert rows == [
        ("officer", "own password", "Logged in", "", "done"),
        ("officer", "token: script", asked, "weir", "done"),
        ("officer (no account)", "shared password", asked, "weir", "done"),
        ("officer", "own password", rows[3][2], "weir", "refused"),
        *[("officer", "own password", asked, "weir", "failed")] * 2,
        ("", "", "Tried to make a change", "", "refused"),
        ("", "", "Failed to log in", "", "refused"),
        ("viewer", "", "Failed to log in", "", "refused"),
    ]
    assert read_log(board, "address", "reason")[4] == ("127.0.0.1", "No answer")
    assert "s3cret" not in str(board.audit.fetch(AuditFilter(), 100))


@pytest.mark.slow
def test_the_audit_page_is_in_local_time_and_the_api_and_csv_in_utc(board):
    evening_s = datetime(2020, 5, 1, 20, tzinfo=UTC).timestamp()  # 2 May in Tokyo
    old = AuditLog(board.store.database, lambda: evening_s)
    for number in range(60):
        old.add(AuditEntry("=Zoë<i>", "", f"Change {number}.", station="weir"))
    old.flush()
    admin, day = board.visit("administrator"), {"from": "2020-05-02", "to": "2020-05-02"}
    page = admin.get("/audit", params=day).text
    assert (page.count("2020-05-02 05:00:00 JST"), "<i>" in page) == (50, False)
    older = admin.get(re.search(r'rel="next" href="(.+?)"', page)[1].replace("&amp;", "&")).text
    assert re.findall(r"Change (\d+)\.", older) == list("9876543210")
    assert admin.get("/api/v1/audit", params=day).json() == {"entries": [], "next_before": None}
    answer = admin.get("/api/v1/audit", params={"station": "weir", "limit": 2}).json()
    assert ([one["number"] for one in answer["entries"]], answer["next_before"]) == ([60, 59], 59)
    lines = admin.get("/audit.csv", params=day).content.decode("utf-8-sig").splitlines()
    cells = [(row["time"], row["person"]) for row in csv.DictReader(lines)]
    assert cells == [("2020-05-01T20:00:00Z", "'=Zoë<i>")] * 60
    assert "is not a time" in admin.get("/audit?from=soon").json()["error"]


@pytest.mark.slow
def test_in_a_browser_an_account_is_made_used_and_audited(board):
    with browser_page(PHONE) as page:
        log_in(page, board.access.login_link, "administrator", OWN)
        page.goto(f"{board.url}/accounts")
        page.get_by_label("Name").fill("Zoë O'Neil")
        page.get_by_label("Password").fill(OWN)
        page.get_by_role("button", name="Add").click()
        page.get_by_role("link", name="Zoë O'Neil", exact=True).click()
        page.get_by_label("Role").select_option("administrator")
        page.get_by_role("button", name="Change").click()
        page.get_by_text("The role is changed.").wait_for()
        page.get_by_role("button", name="Log out").click()
        log_in(page, board.access.login_link, "zoë o'neil", OWN)
        page.get_by_role("link", name="Zoë O'Neil").click()
        page.get_by_label("Label").fill("Grafana")
        page.get_by_role("button", name="Make token").click()
        assert board.visit(token=page.locator("code").inner_text()).get(STATIONS).is_success
        page.goto(f"{board.url}/audit")
        page.get_by_text("Changed Zoë O'Neil from officer to administrator").wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
