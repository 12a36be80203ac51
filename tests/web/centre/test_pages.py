"""What the overview and the history say."""

import io
import re
from datetime import UTC, datetime, timedelta

from PIL import Image

from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.incidents import review_incidents
from floodeye.notify.routes import Route
from tests.boards import HIGH, in_minutes, served_board
from tests.browsers import log_client_in

MARKUP = '<script>alert("x")</script>'


def words(html):
    return " ".join(re.sub(r"<[^>]*>", " ", html).split())


def rows(board):
    found = re.findall(r'(?s)id="station-([^"]+)">(.*?)</li>', board.client.get("/").text)
    return {station: words(html) for station, html in found}


def test_the_worst_come_first_and_every_doubt_is_marked(board):
    assert "No station has been heard yet" in board.client.get("/").text
    board.level("calm", 0.4, quality="suspect", simulated=True)
    board.level("dark", None, reasons=["too_dark"])
    board.level("gone", 1.234)
    board.silence("gone")
    board.level("high", 3.0, range="above")
    board.alarm("high", confirmed=False)
    board.level("worst", 0.1, range="below")
    board.alarm("worst", severity="emergency", acknowledged_by="Ana")
    board.alarm("calm", "_test", exercise=True)

    shown, page = rows(board), words(board.client.get("/").text)
    assert list(shown) == ["worst", "high", "gone", "dark", "calm"]
    assert "1 Emergency 1 Warning 1 Silent 0 Watch 0 No contact 1 No level 1 Normal" in page
    assert "2 not acknowledged" in page
    assert re.search("≤ 0.10 m.*gauge dry.*acknowledged by Ana", shown["worst"])
    assert re.search("≥ 3.00 m.*gauge drowned.*unconfirmed", shown["high"])
    assert "Unknown blind, too dark" in shown["dark"]
    assert re.search("Normal simulated.*0.40 m.*suspect", shown["calm"])
    assert "calm exercise" in words(board.client.get("/history").text)


def test_a_silent_station_keeps_its_alarm_and_has_no_present_level(board):
    board.level("ford", 2.34)
    board.alarm("ford", level_m=2.34, message="The water is at 2.34 m.")
    assert "2.34" in rows(board)["ford"]
    board.silence("ford")

    assert "2.34" not in board.client.get("/").text
    assert re.search("Unknown no contact.*high when last heard.*Silent", rows(board)["ford"])


def test_the_centres_own_faults_are_on_every_page_and_in_healthz(board):
    board.level("ford", 1.0)
    assert board.client.get("/healthz").status_code == 200
    board.faults = ["Not collecting: no link to the broker.", "Alarms are not reaching chat: 500."]
    for path in ("/", "/history", "/stations/ford"):
        page = words(board.client.get(path).text)
        assert re.search("not receiving.*no link to the broker.*not being passed on.*chat", page)
    health = board.client.get("/healthz")
    assert health.status_code == 503
    assert health.json() == {"ok": False, "collecting": False, "notices": False}


def test_news_holds_only_what_changed_and_all_after_a_restart(board):
    board.level("a", 1.0)
    board.level("b", 1.0)
    overview, health = board.app.state.overview, board.app.state.centre.health
    now = datetime.now(UTC)

    def news(cursor, later=timedelta()):
        return overview.news(board.store.overview(), health(), now + later, cursor)

    first = news("")
    board.alarm("b")
    second = news(first.cursor)
    assert (list(second.rows), second.order, second.title) == (["b"], ["b", "a"], "1 warning")
    third = news(second.cursor)
    assert (third.rows, third.order, third.summary) == ({}, None, None)
    assert "3 min ago" in news(third.cursor, timedelta(seconds=200)).rows["a"]
    assert list(news("another-99999").rows) == ["b", "a"]


def test_text_from_a_station_stays_text(board):
    board.level("ford", 1.0, source=MARKUP)
    board.alarm("ford", message=MARKUP, acknowledged_by=MARKUP)
    board.alarm("ford", "other", id='"><script>')
    board.status("ford", site={"name": MARKUP, "river": MARKUP, "latitude": 1, "longitude": 2})
    for path in ("/", "/news", "/history"):
        text = board.client.get(path).text
        assert "&lt;script&gt;" in text
        assert "<script>" not in text


def test_alarms_still_show_while_the_database_is_away(board, monkeypatch):
    board.level("ford", 2.1)
    board.alarm("ford")

    def fail(*_, **__):
        raise CentreDatabaseError("database: gone")

    monkeypatch.setattr(board.store.database, "rows", fail)
    assert "Warning" in rows(board)["ford"]
    assert "does not answer" in board.client.get("/history").text
    assert board.client.get("/api/v1/stations/ford/gauges/staff/readings.csv").status_code == 503


def threshold(severity, level_m, kind="above"):
    return {"gauge": "staff", "kind": kind, "severity": severity, "level_m": level_m}


def test_a_row_has_the_name_trend_margin_and_local_time_in_the_sites_units(board):
    site = {"name": "Mill Ford", "river": "Wye", "units": "ft", "local_timezone": "Asia/Tokyo"}
    board.status("ford", site=site, thresholds={"high": threshold("warning", 1.8288)})
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=30)
    for step in range(4):
        time = (start + timedelta(minutes=10 * step)).isoformat()
        board.level("ford", 1.0668 + 0.1524 * step, time=time)

    row = "Mill Ford Wye · just now Normal 5.00 ft ↗ rising 3.00 ft/h 1.00 ft to warning 30 min"
    assert rows(board)["ford"] == row
    assert re.search(r'd="M0 \d+h0L40 \d+L80 \d+L120 \d+"', board.client.get("/").text)
    (gauge,) = board.client.get("/api/v1/stations/ford").json()["gauges"]
    assert (gauge["rate_m_per_h"], gauge["margin"]["distance_m"]) == (0.9144, 0.3048)

    board.silence("ford")
    assert re.search(
        r"last heard \d\d:\d\d JST Unknown no contact not current", rows(board)["ford"]
    )
    (gauge,) = board.client.get("/api/v1/stations/ford").json()["gauges"]
    assert (gauge["rate_m_per_h"], gauge["margin"]) == (None, None)


def test_the_margin_is_to_the_next_threshold_on_the_side_of_the_danger(board):
    levels = {"a": ("warning", 2), "b": ("emergency", 3), "c": ("watch", 0.5, "below")}
    levels["d"] = ("watch", 1.8, "forecast")
    board.status("ford", thresholds={name: threshold(*one) for name, one in levels.items()})
    for level_m, range_, margin in (
        (1.68, "within", "0.32 m to warning"),
        (2.0, "within", "1.00 m to emergency"),
        (3.25, "within", "0.25 m over emergency"),
        (0.6, "within", "0.10 m to low-water watch"),
        (0.4, "within", "0.10 m under low-water watch"),
        (2.5, "above", "≤ 0.50 m to emergency"),
        (3.5, "above", "≥ 0.50 m over emergency"),
        (0.7, "below", "≤ 0.20 m to low-water watch"),
    ):
        board.level("ford", level_m, range=range_)
        assert re.search(r'class="margin[^>]*>([^<]*)', board.client.get("/").text)[1] == margin


def test_an_old_stations_thresholds_come_from_its_outline_or_else_its_alarms(board):
    board.level("ford", 1.5)
    board.alarm("ford", threshold_m=1.4)
    assert "0.10 m over warning" in rows(board)["ford"]
    board.config("ford", [HIGH, "junk", HIGH | {"id": "other", "gauge": "weir", "level_m": 1.6}])
    assert "0.50 m to warning" in rows(board)["ford"]


def test_a_flood_is_one_incident_with_one_button_and_one_item_of_history(tmp_path):
    stations = [{"id": "ford", "name": "Mill Ford"}]
    with served_board(tmp_path, False, stations=stations, display={"units": "ft"}) as board:
        board.alarm("ford", "watch", severity="watch", level_m=1.524, simulated=True)
        for alarm in ("bank", "fast"):
            board.alarm("ford", alarm, simulated=True, time_suspect=True)
        for _ in range(3):
            board.alarm("ford", "bank", update="repeat", simulated=True)
        with board.store.changing(datetime.now(UTC) + timedelta(minutes=2)) as change:
            change.routes = [Route("chief", None, "watch", after_s=60)]
            review_incidents(change, "ford")
        page = board.client.get("/").text
        assert "Warning high water: bank, fast since" in rows(board)["ford"]
        ((action, round_),) = re.findall(r'action="(/api[^"]+)" data-round="(\d+)"', page)
        assert 'data-ringing="1"' in page
        assert board.store.station("ford").incidents[0].key not in page

        log_client_in(board.client, board.access, "Ana")
        assert board.client.post(action, json={"round": int(round_)}).is_success
        assert rows(board)["ford"].endswith("acknowledged by Ana")
        assert 'data-ringing="0"' in board.client.get("/").text
        page = board.client.get("/history").text
    history = words(page)
    assert page.count("<li>") == history.count("simulated") == history.count("Mill Ford") == 1
    for step in ("watch raised at 5.00 ft", "escalated", "acknowledged by Ana", "3 reminders"):
        assert history.count(step) == 1
    assert "clock" not in history


def test_an_incident_is_over_in_the_history_even_if_the_stations_clock_is_slow(board):
    board.alarm("ford", time=in_minutes(-10))
    (incident,) = board.store.station("ford").incidents
    board.store.acknowledge_incident("ford", incident.id, 1, "Ana")
    board.alarm("ford", state="cleared", time=in_minutes(-9))
    assert "Warning over ford" in words(board.client.get("/history").text)


def test_a_thumbnail_is_small_and_is_kept_only_under_its_own_version(board):
    def send(colour):
        Image.new("RGB", (640, 480), colour).save(jpeg := io.BytesIO(), "JPEG")
        board.snapshot("ford", jpeg.getvalue())
        return re.search(
            r'src="(/thumbnails[^"]+)" alt="" loading="lazy"', board.client.get("/").text
        )[1]

    first = send("black")
    assert "max-age" in board.client.get(first).headers["cache-control"]
    second = send("white")
    picture = Image.open(io.BytesIO(board.client.get(second).content))
    assert (picture.size, picture.getpixel((9, 9))) == ((224, 168), (255, 255, 255))
    assert board.client.get(first).headers["cache-control"] == "no-store"
    views, health = board.store.overview(), board.app.state.centre.health()
    later = board.app.state.overview.news(views, health, datetime.now(UTC) + timedelta(hours=3))
    assert "<small>3 h ago</small>" in later.rows["ford"]
    board.snapshot("ford")  # which no decoder can read
    assert board.client.get(second).status_code == 404


def test_of_many_stations_the_page_starts_with_the_worst_and_fetches_the_rest(board, monkeypatch):
    monkeypatch.setattr("floodeye.web.centre.overview._FIRST_ROWS", 2)
    for station in "abc":
        board.level(station, 1.0, simulated=True)
    board.alarm("c")
    page = board.client.get("/").text
    assert (list(rows(board)), words(page).count("simulated")) == (["c", "a"], 1)
    assert "2 Normal" in words(page)
    cursor = re.search('data-cursor="(.*?)"', page)[1]
    first = board.client.get(f"/news?cursor={cursor}").json()
    assert (list(first["rows"]), first["order"]) == (["c", "a"], ["c", "a", "b"])
    for level_m in (2.0, 3.0):  # however busy the worst are, no row waits three times
        for station in "ca":
            board.level(station, level_m, simulated=True)
        news = board.client.get(f"/news?cursor={first['cursor']}").json()
    assert "b" in news["rows"]
