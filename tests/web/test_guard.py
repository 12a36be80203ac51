"""The shared guards, on a small application of the tests' own."""

from contextlib import contextmanager

import httpx
import pytest
from fastapi import Request
from pydantic import SecretStr, ValidationError

from floodeye.config.services import CentreWeb, Web
from floodeye.errors import ConfigError, FloodeyeError, UsageError
from floodeye.web.access import (
    GUESS_WINDOW_S,
    MAX_IDLE_S,
    Access,
    AccountThrottle,
    LoginSessions,
    LoginThrottle,
    Visitor,
)
from floodeye.web.app import make_app, serve_app
from floodeye.web.guard import LoggedIn
from tests.browsers import log_client_in

PASSWORD = "höher als der Damm"
PAGE = {"Accept": "text/html"}


@contextmanager
def serve_site(password=None):
    links = []
    access = Access(password=password and SecretStr(password), on_next_link=links.append)
    app = make_app("Trial", access, max_body_bytes=1000)

    @app.get("/")
    def look(fail: str = ""):
        if fail:
            raise UsageError(fail) if fail != "bug" else KeyError("inner detail")
        return "level"

    @app.post("/named")
    def named(by: LoggedIn):
        return by

    @app.post("/bare")
    async def bare(request: Request):
        return len(await request.body())

    with serve_app(app, access) as url, httpx.Client(base_url=url, trust_env=False) as client:
        yield client, access, links


def test_on_loopback_looking_is_free_and_a_change_needs_the_link_which_works_once():
    with serve_site() as (client, access, links):
        assert client.get("/").json() == "level"
        assert client.post("/bare").status_code == 401
        assert client.post("/login", data={"name": "A", "key": "wrong"}).status_code == 403
        link = access.login_link
        assert "Your name" in client.get(link).text
        log_client_in(client, access, " Ana\n<b> ")
        assert client.post("/named").json() == "Ana <b>"
        assert "Ana &lt;b&gt;" in client.get("/login").text
        spent = {"name": "B", "key": link.partition("=")[2]}
        assert client.post("/login", data=spent).status_code == 403
        assert links == [access.login_link] != [link]


def test_a_change_needs_the_token_and_this_origin_and_logging_out_ends_it():
    with serve_site() as (client, access, _):
        log_client_in(client, access)
        token, cookie = client.headers.pop("X-CSRF-Token"), client.cookies[access.cookie_name]
        for wrong in ({}, {"csrf": "é"}):
            assert client.post("/bare", data=wrong).status_code == 403
        form = {"csrf": token}
        assert client.post("/named", data=form, headers={"Origin": access.url}).status_code == 200
        for origin in ("http://127.0.0.1:1", "null", "http://["):
            assert client.post("/named", data=form, headers={"Origin": origin}).status_code == 403
        sibling = {"Sec-Fetch-Site": "same-site"}
        assert client.post("/named", data=form, headers=sibling).status_code == 403
        client.post("/logout", data=form)
        old = {"Cookie": f"{access.cookie_name}={cookie}"}
        assert client.post("/named", data=form, headers=old).status_code == 401


def test_without_a_password_only_loopback_names_are_answered():
    with serve_site() as (client, _, _):
        for host, status in {"localhost:9": 200, "[::1]": 200, "other.example": 421}.items():
            assert client.get("/", headers={"Host": host}).status_code == status


def test_with_a_password_looking_needs_it_and_guessing_is_throttled():
    with serve_site(PASSWORD) as (client, access, _):
        assert access.login_link == f"{access.url}/login"
        assert client.get("/").status_code == 401
        assert client.get("/?a=1", headers=PAGE).headers["location"] == "/login?next=%2F%3Fa%3D1"
        assert client.get("/static/floodeye.css").status_code == 200
        assert client.get("/", headers={"Authorization": "Basic ="}).status_code == 401
        bearer = {"Authorization": f"Bearer {PASSWORD}".encode()}
        assert client.get("/", headers=bearer).status_code == 200
        assert client.post("/named", auth=("Ana", PASSWORD)).json() == "Ana"
        log_client_in(client, access, password=PASSWORD)
        guess = {"name": "B", "password": "guess"}
        statuses = [client.post("/login", data=guess).status_code for _ in range(5)]
        assert statuses == [403, 403, 403, 403, 429]
        assert client.get("/").status_code == 200
        client.cookies.clear()
        assert client.get("/", headers=bearer).status_code == 429


def test_a_login_leads_only_to_these_pages():
    ways = {"/a?b=1": "/a?b=1", "//other.example": "/", "/\\other.example": "/", "/\t/a": "/"}
    with serve_site(PASSWORD) as (client, _, _):
        for asked, given in ways.items():
            answer = client.post("/login", data={"name": "A", "password": PASSWORD, "next": asked})
            assert answer.headers["location"] == given
            assert "HttpOnly" in answer.headers["set-cookie"]


def test_a_large_body_is_refused_whether_declared_or_not():
    with serve_site() as (client, access, _):
        log_client_in(client, access)
        assert client.post("/bare", content=b"x" * 1000).json() == 1000
        assert client.post("/bare", content=b"x" * 1001).status_code == 413
        assert client.post("/bare", content=iter([b"x" * 600] * 2)).status_code == 413


def test_errors_are_plain_escaped_and_confined():
    with serve_site() as (client, _, _):
        page = client.get("/", params={"fail": "<script>"}, headers=PAGE)
        assert (page.status_code, "&lt;script&gt;" in page.text) == (400, True)
        assert "default-src 'self'" in page.headers["content-security-policy"]
        for path in ("/docs", "/redoc", "/openapi.json", "/static/absent"):
            assert client.get(path).json() == {"error": "There is no such page."}
        page = client.get("/?fail=bug", headers=PAGE)
        assert (page.status_code, "inner detail" in page.text) == (500, False)


def test_a_taken_port_is_explained():
    with serve_site() as (_, access, _):
        second = Access(port=access.port)
        with pytest.raises(FloodeyeError, match="port is taken"), serve_app(None, second):
            pass


def test_other_addresses_need_a_sound_password():
    with pytest.raises(ConfigError, match="need a password"):
        Access("0.0.0.0")
    with pytest.raises(ConfigError, match="8 characters"):
        Access("0.0.0.0", password=SecretStr("short"))
    with pytest.raises(ValidationError, match="add password_file"):
        Web(host="::")
    with pytest.raises(ValidationError, match="address alone"):
        Web(host="localhost:8080")
    assert [Web(host=host).host for host in (" LocalHost", "[::1]")] == ["localhost", "::1"]


def test_time_ends_idle_logins_and_forgives_guesses():
    now = [0.0]
    sessions, throttle = LoginSessions(lambda: now[0]), LoginThrottle(lambda: now[0])
    idle, busy = sessions.open(Visitor("A")), sessions.open(Visitor("B"))
    for number in range(100):
        assert throttle.allows("new")
        throttle.record_failure(str(number))
    assert not throttle.allows("new")
    now[0] = GUESS_WINDOW_S
    assert throttle.allows("new")
    assert sessions.find(busy)
    now[0] = MAX_IDLE_S + 1
    assert (sessions.find(idle), sessions.find(busy).name) == (None, "B")


def test_only_a_centre_may_do_without_a_password_on_other_addresses():
    access = Access.from_config(CentreWeb(host="0.0.0.0", accounts_only=True))
    assert (access.needs_login, access.has_link) == (True, False)
    assert "key" not in access.login_link
    with pytest.raises(ValidationError, match="or set accounts_only"):
        CentreWeb(host="0.0.0.0")
    with pytest.raises(ValidationError, match="remove one"):
        CentreWeb(password_credential="pages", accounts_only=True)
    with pytest.raises(ValidationError, match="accounts_only"):
        Web(host="0.0.0.0", accounts_only=True)


def test_a_route_that_names_no_role_is_closed_to_viewers():
    with serve_site(PASSWORD) as (client, access, _):
        for role, status in {"viewer": 403, "officer": 200}.items():
            token = access.sessions.open(Visitor("A", role=role))
            client.cookies[access.cookie_name] = token
            client.headers["X-CSRF-Token"] = access.sessions.find(token).csrf
            assert [client.post(path).status_code for path in ("/bare", "/named")] == [status] * 2


def test_guesses_at_accounts_lock_out_only_those_who_guess():
    now = [0.0]
    throttle = AccountThrottle(lambda: now[0])
    for number in range(20):
        assert throttle.allows("spray", str(number))
        throttle.record_failure("spray", str(number))
    assert not throttle.allows("spray", "another")
    for number in range(500):
        assert throttle.allows(str(number), "ana")
        throttle.record_failure(str(number), "ana")
    assert [throttle.allows("0", name) for name in ("ana", "ben")] == [False, True]
    assert throttle.allows("home", "ana")
    now[0] = GUESS_WINDOW_S
    assert throttle.allows("0", "ana")


def test_one_account_cannot_push_out_the_sessions_of_another():
    sessions = LoginSessions()
    kept = sessions.open(Visitor("A", account="A", stamp="a"))
    many = [sessions.open(Visitor("B", account="B", stamp="b")) for _ in range(1100)]
    assert sessions.find(kept)
    assert [token for token in many if sessions.find(token)] == many[-20:]
