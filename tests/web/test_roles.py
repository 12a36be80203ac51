"""Every route of every application, against every kind of login and against none.

A new route fails here until it has a line in its application's table.
"""

import re
from contextlib import contextmanager
from unittest.mock import patch

import pytest
from fastapi.routing import iter_route_contexts
from pydantic import SecretStr

from floodeye.centre import audit
from floodeye.config.services import ROLES, Web
from floodeye.errors import UsageError
from floodeye.web.access import Access
from floodeye.web.app import serve_app
from floodeye.web.station import app as station_app
from tests.boards import client_of
from tests.browsers import log_client_in
from tests.logins import SHARED, served_accounts
from tests.web.setup import helpers as setup_helpers

ADMINISTRATORS = {"administrator", "administrator's token", "no account"}
OFFICERS = ADMINISTRATORS | {"officer", "officer's token"}
VIEWERS = OFFICERS | {"viewer", "viewer's token"}
OWNERS = set(ROLES)  # people with an account, by their password
LOOKERS = VIEWERS | {"no login, where looking is free"}
ANYONE = LOOKERS | {"no login"}

STATION, GAUGE = "/api/v1/stations/{station}", "/api/v1/stations/{station}/gauges/{gauge}"
SHARED_ROUTES = {
    "GET /login": ANYONE,
    "POST /login": ANYONE,
    "POST /logout": VIEWERS,
    "GET /static": ANYONE,
    "GET /assets": LOOKERS,
}
SERVICE_ROUTES = SHARED_ROUTES | {
    "GET /healthz": ANYONE,
    "HEAD /healthz": ANYONE,
    "GET /a/{token}": ANYONE,
    "POST /a/{token}": ANYONE,
    "GET /a/{token}/picture.jpg": ANYONE,
}
CENTRE_ROUTES = SERVICE_ROUTES | {
    "GET /": LOOKERS,
    "GET /news": LOOKERS,
    "GET /map.json": LOOKERS,
    "GET /thumbnails/{station}.jpg": LOOKERS,
    "GET /history": LOOKERS,
    "GET /stations/{station}": LOOKERS,
    "GET /stations/{station}/record": LOOKERS,
    "GET /api/v1/stations": LOOKERS,
    "GET /api/v1/history": LOOKERS,
    f"GET {STATION}": LOOKERS,
    f"GET {STATION}/cameras/{{camera}}/snapshot.jpg": LOOKERS,
    f"GET {STATION}/cameras/{{camera}}/pictures/{{time_s}}.jpg": LOOKERS,
    f"GET {GAUGE}/readings": LOOKERS,
    f"GET {GAUGE}/readings.csv": LOOKERS,
    f"GET {GAUGE}/waves": LOOKERS,
    f"GET {GAUGE}/waves.csv": LOOKERS,
    f"GET {GAUGE}/pictures": LOOKERS,
    f"GET {GAUGE}/staff-readings": LOOKERS,
    f"GET {GAUGE}/staff-readings.csv": LOOKERS,
    f"GET {GAUGE}/corrections": LOOKERS,
    f"GET {GAUGE}/corrections.csv": LOOKERS,
    f"POST {STATION}/incidents/{{incident}}/acknowledge": OFFICERS,
    f"POST {STATION}/alarms/{{alarm}}/acknowledge": OFFICERS,
    f"POST {STATION}/silence/acknowledge": OFFICERS,
    f"POST {STATION}/cameras/{{camera}}/snapshot": OFFICERS,
    f"POST {GAUGE}/pictures": OFFICERS,
    f"POST {GAUGE}/staff-readings": OFFICERS,
    f"POST {GAUGE}/staff-readings/table": OFFICERS,
    f"POST {GAUGE}/staff-readings/withdraw": OFFICERS,
    f"POST {GAUGE}/corrections": OFFICERS,
    f"POST {GAUGE}/corrections/withdraw": OFFICERS,
    f"POST {STATION}/alarms/{{alarm}}/threshold": ADMINISTRATORS,
    f"POST {STATION}/alarms/{{alarm}}/threshold/ft": ADMINISTRATORS,
    f"POST {STATION}/retire": ADMINISTRATORS,
    "GET /enrol": ADMINISTRATORS,
    "GET /enrol/ca.crt": ADMINISTRATORS,
    "GET /accounts": ADMINISTRATORS,
    "POST /accounts": ADMINISTRATORS,
    "GET /accounts/{name}": ADMINISTRATORS,
    "POST /accounts/{name}/role": ADMINISTRATORS,
    "POST /accounts/{name}/password": ADMINISTRATORS,
    "POST /accounts/{name}/disable": ADMINISTRATORS,
    "POST /accounts/{name}/enable": ADMINISTRATORS,
    "POST /accounts/{name}/delete": ADMINISTRATORS,
    "POST /accounts/{name}/tokens/{token}/revoke": ADMINISTRATORS,
    "GET /audit": ADMINISTRATORS,
    "GET /audit.csv": ADMINISTRATORS,
    "GET /api/v1/audit": ADMINISTRATORS,
    "GET /api/v1/audit.csv": ADMINISTRATORS,
    "GET /account": OWNERS,
    "POST /account/password": OWNERS,
    "POST /account/tokens": OWNERS,
    "POST /account/tokens/{token}/revoke": OWNERS,
}
PUBLIC_PATHS = """
    /public /public/ /public/stations.json /public/stations/{station} /public/cap.atom
    /public/stations/{station}/picture.jpg /public/cap/{identifier}.xml /public/assets/{name}
    /public{rest:path}
"""
PUBLIC_ROUTES = {
    f"{method} {path}": ANYONE for method in ("GET", "HEAD") for path in PUBLIC_PATHS.split()
}
STATION_ROUTES = SERVICE_ROUTES | {
    "GET /": LOOKERS,
    "GET /metrics": LOOKERS,
    "GET /gauges/{gauge}/pictures": LOOKERS,
    "GET /readings/{seq}": LOOKERS,
    "GET /readings/{seq}/picture.jpg": LOOKERS,
    "POST /incidents/{incident}/acknowledge": OFFICERS,
    "POST /exercise": OFFICERS,
}
SETUP_PAGES = """
    / /camera /picture /reference /gauge /trial /overlay /sample /station /alarms /notices /broker
    /save /running /running/page
"""
SETUP_CHANGES = """
    /camera /camera/remove /reference /gauge /gauge/remove /marking /survey /trial /sample /alarm
    /alarm/remove /station /schedule /target /target/test /target/remove /broker /broker/remove
    /page /save /start /reload
"""
SETUP_ROUTES = (
    SHARED_ROUTES
    | {f"GET {path}": VIEWERS for path in SETUP_PAGES.split()}
    | {f"POST {path}": OFFICERS for path in SETUP_CHANGES.split()}
)
# Any other parameter is "1". Nothing has that name, so a request that is let in changes nothing.
PARAMETERS = {"station": "weir", "gauge": "staff", "camera": "mast"}


def list_routes(app):
    """Return each route's method and path, with a request for it. A mount is asked for a file."""
    found = {}
    for route in iter_route_contexts(app.routes):
        path = re.sub(r"\{(\w+).*?\}", lambda name: PARAMETERS.get(name[1], "1"), route.path)
        if not route.methods:
            path += "/" + min(one.name for one in route.app.directory.glob("*.css"))
        found |= {f"{method} {route.path}": (method, path) for method in route.methods or ["GET"]}
    return found


def check_routes(app, table, clients):
    """Ask for every route as every client, logging out last, and compare with the table."""
    routes, wrong = list_routes(app), []
    assert routes.keys() == table.keys()
    for route in sorted(routes, key=lambda route: route == "POST /logout"):
        for who, client in clients:
            answer = client.request(*routes[route])
            if who in table[route]:
                is_right = answer.status_code in (200, 303, 400, 404, 409, 410)
                is_right &= answer.text != '{"error":"There is no such page."}'
            else:
                is_right = answer.status_code == (401 if who.startswith("no login") else 403)
            if not is_right:
                wrong.append(f"{route} as {who}: {answer.status_code} {answer.text[:80]}")
    assert not wrong, "\n".join(wrong)


@contextmanager
def clients_without_accounts(access):
    with client_of(access.url) as stranger, client_of(access.url) as person:
        log_client_in(person, access, password=SHARED)
        nobody = "no login" if access.has_password else "no login, where looking is free"
        yield [(nobody, stranger), ("no account", person)]


@pytest.mark.slow
@pytest.mark.parametrize("is_public", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_centre_admits_each_role_to_its_routes_and_audits_every_change(tmp_path, is_public):
    sections = {"public": {"stations": ["weir"]}} if is_public else {}
    table = CENTRE_ROUTES | (PUBLIC_ROUTES if is_public else {})
    with (
        patch.object(audit, "REFUSALS_AT_ONCE", 10_000),
        served_accounts(tmp_path, sections=sections) as board,
    ):
        board.status("weir")
        board.level("weir", 1.0)
        clients = [("no login", board.visit()), ("no account", board.visit("Ana", SHARED))]
        clients.append(("no account", board.visit(token=SHARED)))
        for role in ROLES:
            token = board.accounts.add_token("administrator", role, role)
            clients += [(role, board.visit(role)), (f"{role}'s token", board.visit(token=token))]
        assert is_public or clients[0][1].get("/public").status_code == 401
        before = len(list(board.audit.stream(audit.AuditFilter())))
        check_routes(board.app, table, clients)
        changes = sum(route.startswith("POST") for route in table) * len(clients)
        assert len(list(board.audit.stream(audit.AuditFilter()))) == before + changes


@pytest.mark.slow
def test_a_centre_with_no_accounts_and_no_password_is_free_to_look_at(tmp_path):
    with (
        served_accounts(tmp_path, shared=None, roles=()) as board,
        clients_without_accounts(board.access) as clients,
    ):
        board.status("weir")
        board.level("weir", 1.0)
        check_routes(board.app, CENTRE_ROUTES, clients)


@contextmanager
def noting_servers(module):
    """Yield a list of the applications that a module serves."""
    apps = []
    with patch.object(module, "serve_app", lambda *a: apps.append(a[0]) or serve_app(*a)):
        yield apps


@pytest.mark.parametrize(
    "password", [None, pytest.param(SecretStr(SHARED), marks=pytest.mark.slow)]
)
def test_a_station_has_no_accounts_and_one_login_for_all_its_routes(password):
    def no_station():
        raise UsageError("The request got as far as the station")

    with (
        noting_servers(station_app) as apps,
        station_app.serve_station(Web(port=0), password, no_station),
        clients_without_accounts(apps[0].state.access) as clients,
    ):
        check_routes(apps[0], STATION_ROUTES, clients)


@pytest.mark.parametrize(
    "password", [None, pytest.param(SecretStr(SHARED), marks=pytest.mark.slow)]
)
def test_the_set_up_has_no_accounts_and_one_login_for_all_its_routes(tmp_path, password):
    with (
        patch.object(setup_helpers, "Access", lambda **more: Access(password=password, **more)),
        noting_servers(setup_helpers) as apps,
        setup_helpers.serve_setup(tmp_path / "station.toml") as access,
        clients_without_accounts(access) as clients,
    ):
        check_routes(apps[0], SETUP_ROUTES, clients)
