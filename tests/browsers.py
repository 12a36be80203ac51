"""A page in the system's Chromium, and a client for tests that need no browser."""

import re
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

from playwright.sync_api import sync_playwright

from tests.needs import program

PHONE, DESKTOP = 390, 1280
_OFFLINE_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@contextmanager
def browser_page(width=DESKTOP, height=900):
    """Yield a page. Fail at the end if a script threw, or the security policy blocked something."""
    chromium, errors = program("chromium"), []

    def record_violation(message):
        if "Content Security Policy" in message.text:
            errors.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_OFFLINE_FLAGS)
        try:
            page = browser.new_page(viewport={"width": width, "height": height})
            page.on("pageerror", lambda error: errors.append(str(error)))
            page.on("console", record_violation)
            yield page
        finally:
            browser.close()
    assert not errors, errors


def log_in(page, link, name="Officer", password=None):
    """Log a browser in at `Access.login_link`."""
    page.goto(link)
    page.get_by_label("Your name").fill(name)
    if password:
        page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Log in").click()
    page.get_by_role("button", name="Log out").wait_for()
    page.wait_for_load_state("domcontentloaded")  # buttons show before deferred scripts have run


def log_client_in(client, access, name="Officer", password=""):
    """Log in an httpx client whose base is `access.url`, so that it may make changes."""
    key = parse_qs(urlsplit(access.login_link).query).get("key", [""])[0]
    answer = client.post("/login", data={"name": name, "key": key, "password": password})
    assert not answer.is_error, answer.text
    token = re.search(r'name="csrf" content="([^"]+)"', client.get("/login").text)[1]
    client.headers["X-CSRF-Token"] = token
