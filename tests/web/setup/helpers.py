"""The set-up pages on loopback, and a client and a mouse to work them."""

import html
import json
import re
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import httpx

from floodeye.web.access import Access
from floodeye.web.app import serve_app
from floodeye.web.setup.app import make_setup_app
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.running import StationRunner
from tests.browsers import log_client_in


@contextmanager
def serve_setup(config):
    """Serve the set-up of a station file, and yield its Access."""
    access = Access(on_next_link=lambda _: None)
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(StationRunner(config)) as runner,
        serve_app(make_setup_app(StationDraft(config, Path(scratch)), runner, access), access),
    ):
        yield access


@contextmanager
def setup_client(config):
    """Serve the set-up of a station file, and yield a client that is logged in."""
    with serve_setup(config) as access, httpx.Client(base_url=access.url, timeout=60) as client:
        log_client_in(client, access)
        yield SetupClient(client)


class SetupClient:
    """A client that posts forms as the pages' scripts do."""

    def __init__(self, client):
        self.client = client

    def post(self, path, files=None, **fields):
        uploads = {key: (file.name, file.read_bytes()) for key, file in (files or {}).items()}
        return self.client.post(path, data=fields, files=uploads or None).json()

    def post_ok(self, path, files=None, **fields):
        answer = self.post(path, files, **fields)
        assert "error" not in answer, answer
        return answer

    def get_page(self, path):
        answer = self.client.get(path)
        assert answer.status_code == 200, answer.text
        return answer.text

    def get_marking(self, gauge):
        """Return the gauge page's marking and edition."""
        page = self.get_page(f"/gauge?gauge={gauge}")
        drawn = json.loads(html.unescape(re.search("data-marking='(.*?)'", page)[1]))
        return drawn, re.search('name="edition" value="(.*?)"', page)[1]

    def post_marking(self, gauge, **changes):
        drawn, edition = self.get_marking(gauge)
        return self.post_ok(
            "/marking", gauge=gauge, edition=edition, marking=json.dumps(drawn | changes)
        )


def on_screen(page, x, y):
    """Return where a pixel of the reference is in the window."""
    page.locator("#board").scroll_into_view_if_needed()
    return page.evaluate(
        """([x, y]) => {
            const at = new DOMPoint(x, y).matrixTransform(board.getScreenCTM());
            return [at.x, at.y];
        }""",
        [x, y],
    )


def click(page, x, y):
    """Click a pixel of the reference, on a whole pixel of the screen as a mouse does."""
    page.mouse.click(*map(round, on_screen(page, x, y)))
