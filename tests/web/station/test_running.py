"""The page in `floodeye run`."""

import re
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from floodeye.config.services import Web
from floodeye.station.view import PageServer
from tests.browsers import PHONE, browser_page, log_in
from tests.stations import write_rendered_site
from tests.waiting import wait_until


@pytest.mark.slow
def test_from_a_taken_port_through_reloads_to_a_page_that_has_lost_its_station(
    tmp_path, idle_broker, start_station
):
    (tmp_path / "password").write_text("high water\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        web = f'[web]\nport = {port}\npassword_file = "password"'
        station = start_station(write_rendered_site(tmp_path, idle_broker.url, extra=web))
        station.wait_for_log("the port is taken")
        station.wait_for_log("#1 quay")
    write_rendered_site(tmp_path, idle_broker.url, extra=web.replace(str(port), "0"))
    station.process.send_signal(signal.SIGHUP)
    station.wait_for_log("page is at")
    with browser_page(PHONE) as page:
        log_in(page, re.search(r"page is at (\S+)", station.log)[1], password="high water")
        page.wait_for_load_state()
        assert re.match(r"\d\.\d{3} m", page.inner_text(".level"))
        assert page.locator("figure img").evaluate("image => image.naturalWidth") > 0
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE

        config = tmp_path / "station.toml"
        config.write_text(config.read_text().replace("level_m = 2.7", "level_m = 2.9"))
        station.process.send_signal(signal.SIGHUP)
        wait_until(lambda: station.log.count("Reloaded") == 2, "the reload")
        page.evaluate("floodeye.refresh()")
        assert "above 2.9 m" in page.text_content("#alarms")
        assert not page.is_visible("#lost")

        assert station.stop() == 0
        page.evaluate("floodeye.refresh()")
        assert "not current" in page.inner_text("#lost")
    assert "high water" not in station.log


def test_a_page_that_fails_is_tried_again_and_follows_its_password(tmp_path):
    events, password = [], tmp_path / "password"

    @contextmanager
    def serve(_web, secret, _view):
        if not events:
            events.append("failed")
            raise ImportError
        events.append(secret.get_secret_value())
        yield "url"
        events.append("closed")

    view = SimpleNamespace(config=SimpleNamespace(web=Web(password_file=password)))
    with closing(PageServer(serve, retry_s=0.01)) as pages:
        for word in ("first", "second"):
            password.write_text(word)
            pages.show(view)
            wait_until(lambda word=word: word in events, word)
        password.unlink()
        pages.show(view)
        wait_until(lambda: events.count("closed") == 2, "the page to close")
    assert events == ["failed", "first", "closed", "second", "closed"]


def test_the_daemon_alone_loads_no_web_library():
    code = "import sys, floodeye.cli.main, floodeye.station.daemon; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"fastapi", "starlette", "uvicorn", "jinja2", "floodeye.web"} & set(loaded)
