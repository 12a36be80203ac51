"""The section `[map]`, and the map in Chromium."""

import io
import json
import math
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from playwright.sync_api import expect

from floodeye.centre.config import load_centre_config
from floodeye.centre.map_config import MAX_BACKGROUND_BYTES, read_background
from floodeye.errors import ConfigError, UsageError
from tests.boards import served_board
from tests.browsers import browser_page

LONG_WAIT = {"timeout": 60_000}
LINE = [[179.5, -17.0, 12], [179.9, -16.9, 3]]


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties or None, "geometry": geometry}


def write_features(path, *features, encoding="utf-8"):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding)
    return path


def test_a_background_is_sorted_into_rivers_borders_lakes_and_land(tmp_path):
    features = [
        feature("LineString", LINE, name="Border Creek", boundary=None),
        feature("MultiLineString", [LINE], FEATURECLA="International boundary"),
        feature("Polygon", [LINE], natural="water"),
        feature("MultiPolygon", [[LINE]]),
        feature("Point", [1, 2]),
        {"type": "Feature", "geometry": None},
    ]
    shapes = read_background(write_features(tmp_path / "a.json", *features, encoding="utf-16"))
    assert [shape["kind"] for shape in shapes] == ["river", "border", "lake", "land"]
    assert all(shape["lines"] == [[(179.5, -17.0), (179.9, -16.9)]] for shape in shapes)


def test_any_coordinates_are_read_or_refused_by_the_files_name(tmp_path):
    leaves = st.none() | st.floats() | st.integers(-90, 10**400) | st.just("x")
    kinds = st.sampled_from(["LineString", "Polygon", "MultiPolygon", "Feature", "Topology"])

    @settings(derandomize=True, deadline=None, max_examples=40)
    @given(kinds, st.recursive(leaves, st.lists, max_leaves=8))
    def check(kind, coordinates):
        path = write_features(tmp_path / "a.json", feature(kind, coordinates))
        try:
            json.dumps(read_background(path), allow_nan=False)
        except UsageError as error:
            assert str(error).startswith(str(path))  # noqa: PT017

    check()


@pytest.mark.parametrize(
    ("keys", "content", "error"),
    [
        ('tiles = "https://t.example/{z}/{x}.png?key=secret"', "", "map.tiles.*must look like"),
        ('tiles = "https://me:secret@t.example/{z}/{x}/{y}"', "", "no login"),
        ('tiles = "https://t.example;secret/{z}/{x}/{y}"', "", "must look like"),
        ('tiles = "https://{s}.t.example/{z}/{x}/{y}"', "", "one server's name"),
        ('tiles = "https://t.example/{z}/{x}/{y}?secret"', "", "need an attribution"),
        ('background_file = "b"', "", "map.background_file.*no such file"),
        ('background_file = "a"', "{\n<kml>", "line 2 is not valid GeoJSON"),
        ('background_file = "a"', feature("LineString", [[4e5, 5e6]]), "EPSG:4326"),
        ('background_file = "a"', feature("Point", [1, 2]), "no lines or areas"),
        pytest.param('background_file = "a"', " " * MAX_BACKGROUND_BYTES + "{}", "limit", id="big"),
    ],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, keys, content, error):
    (tmp_path / "a").write_text(content if isinstance(content, str) else json.dumps(content))
    (tmp_path / "centre.toml").write_text(f'[mqtt]\nurl = "mqtt://127.0.0.1"\n[map]\n{keys}')
    with pytest.raises(ConfigError, match=error) as caught:
        load_centre_config(tmp_path / "centre.toml")
    assert "secret" not in str(caught.value)


@contextmanager
def tile_server():
    """Yield its origin and the (path, Referer) of each request. It has no tiles above zoom 12."""
    asked = []
    Image.new("RGB", (256, 256)).save(png := io.BytesIO(), "PNG")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append((self.path, self.headers["Referer"]))
            exists = int(self.path.split("/")[1]) <= 12
            self.send_response(200 if exists else 404)
            self.end_headers()
            self.wfile.write(png.getvalue() if exists else b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


def test_only_the_overview_may_load_tiles_and_only_pictures_of_their_origin(tmp_path):
    section = {"tiles": "https://t.example:8443/a/{z}/{x}/{y}.png?key=1", "attribution": "<Us>"}
    with served_board(tmp_path, map=section) as board:
        overview, history = board.client.get("/"), board.client.get("/history")
    policy = overview.headers["content-security-policy"]
    assert "img-src https://t.example:8443 'self'" in policy
    assert (
        policy.replace("https://t.example:8443 ", "") == history.headers["content-security-policy"]
    )
    assert "&lt;Us&gt;" in overview.text


@pytest.mark.slow
def test_the_map_spans_the_date_line_follows_the_stations_and_outlasts_its_tiles(tmp_path):
    rivers = write_features(tmp_path / "rivers.json", feature("LineString", LINE))
    with tile_server() as (origin, asked):
        section = {"tiles": origin + "/{z}/{x}/{y}.png", "attribution": "Us"}
        section["background_file"] = str(rivers)
        with served_board(tmp_path, map=section) as board, browser_page() as page:

            def place(station, latitude, longitude):
                board.status(station, site={"latitude": latitude, "longitude": longitude})

            def mark(station):
                return page.locator(f'#map a[href="/stations/{station}"]')

            def find(station):
                page.evaluate("new Promise(requestAnimationFrame)")
                box = mark(station).locator("circle").bounding_box()
                return complex(box["x"] + 14, box["y"] + 14)

            page.goto(board.url)
            expect(page.locator("#map")).to_be_hidden()
            place("west", -17.0, 179.5)
            expect(mark("west")).to_be_visible(**LONG_WAIT)
            expect(page.locator("#map .failure")).to_be_visible(**LONG_WAIT)
            # The first tile to fail shows the message, and it may be any near the station's own.
            near = {f"/13/{x}/{y}.png" for x in range(8177, 8184) for y in range(4486, 4491)}
            path, referrer = asked[0]
            assert path in near
            assert referrer == board.url.rstrip("/") + "/"

            for number in range(6):
                place(f"crowded-{number}", -16.8, 179.9 + number / 1000)
            place("east", -16.5, -179.5)
            board.alarm("east")
            expect(mark("east")).to_have_class("warning", **LONG_WAIT)
            expect(page.locator("#map .failure")).to_be_hidden(**LONG_WAIT)
            west, apart = find("west"), find("east") - find("west")
            stretch = 1 / math.cos(math.radians(16.75))
            assert apart.real > 300
            assert -apart.imag / apart.real == pytest.approx(0.5 * stretch, rel=0.01)
            bar = page.locator("#map .scale")
            km = (
                int(bar.inner_text().removesuffix(" km")) * apart.real / bar.bounding_box()["width"]
            )
            assert km == pytest.approx(111.32 / stretch, rel=0.02)
            river = page.locator("#map .river").evaluate("path => path.getBoundingClientRect()")
            assert complex(river["left"], river["bottom"]) == pytest.approx(west, abs=5)
            labels = page.locator("#map .marks text:visible").evaluate_all(
                "all => all.map(one => one.getBoundingClientRect())"
            )
            assert 3 <= len(labels) < 8
            for a, b in combinations(labels, 2):
                sides = ("left", "right"), ("top", "bottom")
                assert any(a[low] >= b[high] or b[low] >= a[high] for low, high in sides)

            page.mouse.move(west.real, west.imag)
            page.mouse.down()
            page.mouse.move(west.real + 40, west.imag - 30)
            page.mouse.up()  # on the station's mark, which must not open it
            page.locator("#map > svg").press("ArrowLeft")
            assert find("west") == pytest.approx(west + 120 - 30j, abs=1)
            page.keyboard.press("-")
            assert find("east") - find("west") == pytest.approx(apart / 2, abs=1)
            touch = page.context.new_cdp_session(page)
            for kind, xs in (("Start", (0, 100)), ("Move", (0, 50)), ("End", ())):
                fingers = [{"x": west.real + x, "y": west.imag} for x in xs]
                touch.send(
                    "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": fingers}
                )
            assert find("east") - find("west") == pytest.approx(apart / 4, abs=1)
            page.keyboard.press("0")
            assert find("west") == pytest.approx(west, abs=1)
            page.mouse.click(west.real, west.imag)
            page.wait_for_url("**/stations/west")
