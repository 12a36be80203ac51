"""The set-up, worked by mouse and touch in Chromium."""

import csv
import json
import os
import re
import shutil
import signal
import subprocess
from datetime import datetime
from zoneinfo import ZoneInfo

import cv2
import pytest
from playwright.sync_api import expect

from floodeye.config.load import load_config
from floodeye.sim.scene import Scene
from floodeye.store.file import is_locked
from tests.brokers import free_port
from tests.browsers import PHONE, browser_page, log_in
from tests.needs import FLOODEYE, real_data
from tests.receivers import ntfy_server
from tests.waiting import wait_until
from tests.web.setup.helpers import click, on_screen, serve_setup

TIMEOUT_MS = 30_000
# The centres of the bow ties, to the nearest pixel, and their levels as a technician types them.
BOW_TIES = {
    "1,2175": [(408, 115), (666, 115)],
    "0,901": [(409, 249), (664, 249)],
    "0.5845": [(411, 379), (662, 380)],
    "0,268": [(412, 505), (660, 507)],
}


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def next_step(page, name, heading=None):
    page.get_by_role("link", name=f"Next: {name}").click()
    page.get_by_role("heading", name=heading or name, level=1).wait_for()
    page.wait_for_load_state()


def take_reference(page, picture):
    press(page, "Next: Camera")
    page.get_by_text("Start from a file instead").click()
    page.get_by_label("Upload a picture").set_input_files(picture)
    press(page, "Show the picture")
    press(page, "Use as the reference")
    expect(page.locator("#verdict")).to_contain_text("corners", timeout=TIMEOUT_MS)


def set_up_the_marsh(page, marsh):
    page.get_by_label("Station name").fill("marsh")
    take_reference(page, marsh / "reference.jpg")
    for corner in [(490, 90), (582, 598), (585, 90), (490, 598)]:  # crosswise, as may happen
        click(page, *corner)
    press(page, "Marks")
    for level, pixels in BOW_TIES.items():
        for pixel in pixels:
            click(page, *pixel)
            page.keyboard.type(level)
    expect(page.locator("#verdict")).to_contain_text("mm a pixel", timeout=TIMEOUT_MS)
    expect(page.locator(".level-label", has_text="0.7 m")).to_be_visible()
    next_step(page, "Trial")
    page.get_by_text("Try a file instead").click()
    page.get_by_label("Or name one").fill(str(marsh / "images/NRmarshDN-12-05-31-18-00.jpg"))
    press(page, "Measure")
    expect(page.locator(".level")).to_contain_text("0.84", timeout=TIMEOUT_MS)
    next_step(page, "Alarms")
    page.get_by_label("Alarm name").fill("high")
    page.get_by_label("Level, m").fill("0,75")
    next_step(page, "Notices", "Where should alarms go?")  # without pressing Add
    page.get_by_text("Control centre").click()
    page.get_by_label("broker's address").fill("mqtt://127.0.0.1:1883")
    next_step(page, "Start")
    press(page, "Save the station file")
    page.get_by_text("Saved in").wait_for()


@pytest.mark.slow
def test_the_marsh_set_up_by_clicks_measures_within_a_centimetre(tmp_path):
    marsh, config = real_data("marsh"), tmp_path / "station.toml"
    command = [FLOODEYE, "setup", "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as setup:
        try:
            with browser_page() as page:
                log_in(page, setup.stdout.readline().strip())
                set_up_the_marsh(page, marsh)
        finally:
            setup.terminate()
    assert setup.returncode == os.EX_OK
    assert load_config(config, daemon=True).alarms[0].level_m == 0.75

    pictures = sorted((marsh / "images").iterdir())[::4]
    command = [FLOODEYE, "measure", *pictures, "--config", config, "--json"]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    measured_m = {one["source"]: one["level_m"] for one in map(json.loads, lines)}
    rows = csv.DictReader((marsh / "levels.csv").read_text().splitlines())
    true_m = {row["source"]: float(row["level_m"]) for row in rows}
    assert measured_m == pytest.approx({one.name: true_m[one.name] for one in pictures}, abs=0.01)


def set_up_the_weir(page, folder, ntfy):
    page.get_by_label("Station name").fill("Old Weir")
    page.get_by_label("River").fill("Logan")
    page.get_by_label("Coordinates").fill("41°44'N 111°47'W")
    page.get_by_label("Time zone").fill("America/Denver")
    press(page, "Next: Camera")
    page.get_by_label("Address or folder").fill(str(folder))
    press(page, "Show the picture")
    press(page, "Use as the reference")
    expect(page.locator("#verdict")).to_contain_text("corners", timeout=TIMEOUT_MS)
    gauge = load_config(real_data("weir_wall") / "station.toml").gauges[0]
    for corner in gauge.region:
        click(page, *corner)
    press(page, "Marks")
    for x, y, level_m in gauge.surface.marks:
        click(page, x, y)
        page.keyboard.type(str(level_m))
    expect(page.locator("#verdict")).to_contain_text("mm a pixel", timeout=TIMEOUT_MS)
    next_step(page, "Trial")
    next_step(page, "Alarms")
    page.get_by_label("Level, m").fill("0,25")
    next_step(page, "Notices", "Where should alarms go?")
    page.get_by_text("Your own ntfy server").click()
    page.get_by_label("Server", exact=True).fill(f"http://{ntfy.address}")
    topic = page.get_by_label("Topic").input_value()
    press(page, "Send a test")
    page.get_by_text("Sent. Check").wait_for()
    next_step(page, "Start")  # without pressing Add
    page.get_by_label("Port").fill(str(free_port()))
    press(page, "Save the station file")
    page.get_by_text("Saved in").wait_for()
    return topic


@pytest.mark.slow
def test_one_command_leads_from_a_folder_of_pictures_to_a_notice_with_a_picture(tmp_path):
    images, folder = real_data("weir_wall") / "images", tmp_path / "pictures"
    config = tmp_path / "station.toml"
    folder.mkdir()
    for name in ("20251010_135939_4039.jpg", "20251104_140026_4204.jpg"):  # at 0.37 and 0.05 m
        shutil.copy(images / name, folder)
    command = [FLOODEYE, "setup", "--port", "0"]
    with (
        ntfy_server() as ntfy,
        subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as setup,
    ):
        try:
            with browser_page() as page:
                page.set_default_timeout(6 * TIMEOUT_MS)
                log_in(page, setup.stdout.readline().strip())
                topic = set_up_the_weir(page, folder, ntfy)
                expect(page.get_by_text("The 2 pictures already in the folder")).to_be_visible()
                press(page, "Start the station")
                link = page.get_by_role("link", name="Open the station's page")
                page.goto(link.evaluate("link => link.href"))
                assert (
                    page.url.partition("?")[0]
                    == f"http://127.0.0.1:{load_config(config).web.port}/"
                )
                expect(page.get_by_role("button", name="Log out")).to_be_visible()
            test, past = wait_until(lambda: ntfy.taken[1:] and ntfy.taken[:2], "the old flood")
            assert (test.topic, test.attachment[:2]) == (topic, b"\xff\xd8")

            now = datetime.now(ZoneInfo("America/Denver"))
            shutil.copy(images / "20251009_175132_4034.jpg", folder / f"{now:%Y%m%d_%H%M%S}.jpg")
            [alarm] = wait_until(
                lambda: [one for one in ntfy.taken if one.click], "a notice to acknowledge"
            )
        finally:
            setup.send_signal(signal.SIGINT)
    assert past.message.startswith("PAST")
    assert (alarm.topic, alarm.attachment[:2]) == (topic, b"\xff\xd8")
    assert re.match("WARNING.*Old Weir", alarm.message)
    assert float(re.search(r"(0\.\d\d) m", alarm.message)[1]) == pytest.approx(0.38, abs=0.05)
    assert setup.returncode == os.EX_OK
    assert not is_locked(tmp_path / "data")  # the station has ended with the set-up


@pytest.mark.slow
def test_fingers_zoom_place_move_and_delete(tmp_path):
    cv2.imwrite(tmp_path / "bank.png", Scene("natural").frame(0.0))
    with serve_setup(tmp_path / "station.toml") as access, browser_page(PHONE) as page:
        log_in(page, access.login_link)
        take_reference(page, tmp_path / "bank.png")
        screen = page.context.new_cdp_session(page)

        def touch(*stages):
            kinds = ["touchStart", *["touchMove"] * (len(stages) - 1), "touchEnd"]
            for kind, fingers in zip(kinds, [*stages, []], strict=True):
                points = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(fingers)]
                screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        def scale():
            return on_screen(page, 1, 0)[0] - on_screen(page, 0, 0)[0]

        (x, y), before = on_screen(page, 300, 200), scale()
        touch(*([(x - reach, y), (x + reach, y)] for reach in (10, 30, 80)))
        assert scale() == pytest.approx(8 * before, rel=0.02)
        expect(page.locator(".point")).to_have_count(0)

        touch([on_screen(page, 300.4, 200.7)])
        expect(page.locator("#where")).to_have_text("x 300.4, y 200.7")
        touch([on_screen(page, 300.4, 200.7)], [on_screen(page, 310.2, 195.5)])
        expect(page.locator("#where")).to_have_text("x 310.2, y 195.5")
        press(page, "Delete point")
        expect(page.locator(".point")).to_have_count(0)


def test_a_form_submitted_before_its_script_has_loaded_is_sent_afterwards(tmp_path):
    with serve_setup(tmp_path / "station.toml") as access, browser_page() as page:
        log_in(page, access.login_link)
        page.wait_for_load_state()
        delayed = []
        page.route("**/forms.js", lambda route: delayed.append(route))
        page.goto(f"{access.url}/alarms", wait_until="commit")
        page.get_by_text("How often to measure").click()
        page.get_by_label("Measure every").fill("120")
        press(page, "Set the schedule")
        # Playwright calls the route's handler only during another call.
        [script] = wait_until(lambda: page.title() and delayed, "the request for the script")
        script.continue_()
        expect(page.get_by_text("The schedule is set.")).to_be_visible(timeout=TIMEOUT_MS)
