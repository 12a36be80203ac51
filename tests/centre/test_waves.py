"""The centre's wave history, in both databases and on its pages."""

from datetime import UTC, datetime, timedelta

from floodeye.centre import waves
from floodeye.centre.config import RetentionSection
from floodeye.centre.readings import GaugeSpan
from floodeye.centre.retention import Pruner
from floodeye.centre.store import open_store
from floodeye.readings import utc_text
from tests.boards import Board, served_board

START = datetime(2025, 6, 1, tzinfo=UTC)
EVERYTHING = GaugeSpan("ford", "staff", 0, 2**33)


def send(board, seq, height_m):
    time = utc_text(START + timedelta(minutes=10 * seq))
    fields = {"rig": "staff", "seq": seq, "series": "s", "time": time, "duration_s": 300}
    fields |= {"epochs": 9, "quality": "good" if height_m else "blind", "reasons": []}
    fields |= {"coverage": 0.5, "skew_s": 0, "mean_level_m": 1.0, "spectrum": [[0.1, 0.2]]}
    board.level("ford", 1.0, time=time, seq=seq)
    board.say("ford", "waves/staff", **fields, significant_height_m=height_m, peak_period_s=6.5)


def fill(board):
    for seq, height_m in ((4, 0.7), (1, 0.5), (2, 2.0), (2, 2.0), (3, None)):
        send(board, seq, height_m)


def heights(records):
    return [one.significant_height_m for one in records]


def test_late_and_repeated_records_are_kept_once_and_retention_spares_the_highest(url, monkeypatch):
    monkeypatch.setattr(waves, "_PAGE_ROWS", 3)
    with open_store(url) as store:
        fill(board := Board(store))
        assert heights(waves.stream_waves(store.database, EVERYTHING)) == [0.5, 2.0, None, 0.7]
        assert heights(waves.plot_waves(store.database, EVERYTHING)) == [2.0, None]
        assert store.station("ford").gauges[0].waves.seq == 4
        send(board, 10_000, 0.3)
        Pruner(store, RetentionSection(readings_days=30), pause_s=0).prune(datetime.now(UTC), 0)
        assert heights(waves.stream_waves(store.database, EVERYTHING)) == [2.0, None, 0.3]


def test_the_page_and_the_api_give_the_history(tmp_path):
    address, day = "/api/v1/stations/ford/gauges/staff/waves", "from=2025-06-01&to=2025-06-01"
    with served_board(tmp_path) as board:
        fill(board)
        get = board.client.get
        listed = get(f"{address}?{day}&limit=2").json()
        assert [one["significant_height_m"] for one in listed["waves"]] == [0.5, 2.0]
        assert listed["next_from"] == "2025-06-01T00:30:00Z"
        assert get(f"{address}.csv?{day}").text.splitlines()[2] == (
            "ford,staff,2025-06-01T00:20:00Z,2.0,6.5,1,good,,1.0,300.0,9,0.5,2"
        )
        assert get(address.replace("staff", "absent")).status_code == 404
        page = get(f"/stations/ford?show=waves&{day}").text
        for text in ("Significant wave height from", "2.00 m", "show=period", "waves.csv?from="):
            assert text in page
