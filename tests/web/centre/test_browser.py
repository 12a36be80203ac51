"""The overview in Chromium."""

import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from floodeye.remote.signing import create_key, format_public_key
from tests.browsers import PHONE, browser_page, log_in
from tests.needs import FLOODEYE
from tests.stations import write_rendered_site

LONG_WAIT = {"timeout": 60_000}
WET = """
[[alarms]]
id = "wet"
gauge = "quay"
kind = "above"
severity = "warning"
level_m = 0.1
"""


@contextmanager
def centre_process(folder, broker):
    """Run `floodeye centre` with the key in `folder`. Yield the process and its login link."""
    config = folder / "centre.toml"
    config.write_text(f'[mqtt]\nurl = "{broker.url}"\n[web]\nport = 0\n[signing]\nkey_file = "key"')
    command = [FLOODEYE, "centre", "--config", config]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as centre:
        try:
            yield centre, next(line for line in centre.stdout if "/login" in line).split()[-1]
        finally:
            centre.kill()


@pytest.mark.slow
def test_an_alarm_reaches_the_overview_and_its_acknowledgement_the_station(
    tmp_path, broker, start_station
):
    trust = f'\n[remote]\ntrusted_keys = ["{format_public_key(create_key(tmp_path / "key"))}"]\n'
    config = write_rendered_site(tmp_path, broker.url, "every_s = 86400", WET + trust)
    listener = broker.subscribe("floodeye/demo/alarm/wet")
    with centre_process(tmp_path, broker) as (centre, link), browser_page() as page:
        log_in(page, link, "Ana")
        expect(page.get_by_text("No station has been heard yet")).to_be_visible()
        expect(page.locator(".trouble")).to_have_count(0, **LONG_WAIT)
        start_station(config)

        row = page.locator("#station-demo")
        expect(row.locator(".badge")).to_have_text("Warning", **LONG_WAIT)
        expect(page).to_have_title("1 warning · floodeye")
        page.get_by_label("Acknowledge high water at demo").click()
        expect(row).to_contain_text("acknowledged by Ana", **LONG_WAIT)
        said = listener.wait_for("#", 2)[-1]  # only the station publishes there
        assert (said["update"], said["acknowledged_by"]) == ("acknowledged", "Ana")

        page.wait_for_function("() => document.querySelector('.thumbnail img')?.naturalWidth > 0")
        expect(row.locator("b.current")).to_be_visible()
        broker.stop()
        expect(page.locator(".trouble")).to_contain_text("not receiving", **LONG_WAIT)
        expect(row).to_contain_text("Unknown", **LONG_WAIT)
        centre.kill()
        expect(page.locator("#lost")).to_contain_text("No contact with the centre", **LONG_WAIT)


def test_on_a_phone_rows_move_by_themselves_and_can_be_filtered(board, monkeypatch):
    monkeypatch.setattr("floodeye.web.centre.overview._FIRST_ROWS", 1)
    for station in ("brook", "ford", "weir"):
        board.level(station, 1.0)
    board.status("weir", site={"river": "Rhône"})
    with browser_page(PHONE) as page:
        page.goto(board.url)
        board.alarm("ford")
        expect(page.locator(".incident")).to_be_visible(**LONG_WAIT)
        expect(page.get_by_role("button", name="Acknowledge")).to_be_hidden()
        log_in(page, board.access.login_link)
        expect(page.get_by_role("button", name="Acknowledge high")).to_be_visible()
        board.store.retire("brook", "Ana")
        board.level("new-" + "x" * 60, 1.0)
        names = ["ford", "new-" + "x" * 60, "weir"]
        expect(page.locator(".station .name a")).to_have_text(names, **LONG_WAIT)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
        expect(page.get_by_role("button", name="Map")).to_be_hidden()  # none has coordinates

        shown = page.locator(".station:visible .name a")
        page.get_by_label("Filter by name or river").fill("RHONE")
        expect(shown).to_have_text(["weir"])
        page.get_by_role("button", name="Show all", exact=True).click()
        page.get_by_role("button", name="1 Warning").press("Enter")
        board.alarm("weir")
        expect(shown).to_have_text(["ford", "weir"], **LONG_WAIT)
        expect(page.get_by_role("button", name="2 Warning", pressed=True)).to_be_focused()
        page.reload()
        expect(page.locator("#filtered b")).to_have_text("2 of 3 stations")


# Notes the loops that are playing, and measures what reaches the loudspeaker. It also stops the
# timers, which is worse than any background tab.
LISTEN = """
const [connect, stop] = [AudioNode.prototype.connect, AudioScheduledSourceNode.prototype.stop];
window.loops = new Set();
AudioNode.prototype.connect = function (target) {
  window.meter ??= new AnalyserNode(this.context);
  if (this.loop) loops.add(connect.call(this, meter) && this);
  return connect.call(this, target);
};
AudioScheduledSourceNode.prototype.stop = function () { loops.delete(this); stop.call(this); };
window.isLoud = () => {
  const samples = new Float32Array(2048);
  window.meter?.getFloatTimeDomainData(samples);
  return Math.max(...samples) > 0.3;
};
window.setInterval = () => {};
"""


@pytest.mark.slow
def test_the_alarm_sounds_until_it_is_acknowledged_and_when_the_centre_fails(board):
    board.alarm("ford", "low", severity="watch")
    with browser_page() as page:

        def wait_for(condition):
            page.wait_for_function(f"() => {condition}", polling=20, **LONG_WAIT)

        page.add_init_script(LISTEN)
        log_in(page, board.access.login_link)
        page.get_by_role("button", name="Sound off").click()
        expect(page.locator("#sound")).to_have_text("Sound on", **LONG_WAIT)
        assert page.evaluate("loops.size") == 0  # a watch is quiet
        board.alarm("ford")
        wait_for("isLoud()")

        page.reload()
        wait_for("loops.size === 1")
        page.evaluate("meter.context.suspend()")  # as a browser does until the first click
        expect(page.locator("#sound-blocked")).to_be_visible(**LONG_WAIT)
        page.get_by_role("heading", name="Stations").click()
        wait_for("isLoud()")
        expect(page.locator("#sound-blocked")).to_be_hidden()
        page.get_by_role("button", name="Acknowledge high water").click()
        wait_for("loops.size === 0 && !isLoud()")

        board.faults = ["Not collecting: no link to the broker."]
        wait_for("loops.size === 1")
        page.get_by_role("button", name="Mute").click()
        assert page.evaluate("loops.size") == 0
        board.faults = []
        expect(page.locator(".trouble")).to_have_count(0, **LONG_WAIT)
        page.route("**/news*", lambda route: route.abort())
        wait_for("isLoud()")
