from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.archive.measure import Result, finish_series
from floodeye.config.gauges import Combined
from tests.records import reading

CONFIG = SimpleNamespace(
    gauges=[SimpleNamespace(id=name, camera=name) for name in ("a", "b", "other")],
    combined=[Combined(id="river", gauges=("a", "b"))],
    basins={},
    has_ratings=False,
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 200), st.sampled_from(["a", "b", "other"])), max_size=15))
def test_every_member_is_soon_combined_and_all_stays_in_time_order(events):
    given_ = [reading(1.0, second / 60, gauge=gauge) for second, gauge in sorted(events)]
    found = [one.reading for one in finish_series(CONFIG, ([Result(one)] for one in given_))]
    times = [one.time for one in found]
    combined = [one.time for one in found if one.gauge == "river"]
    members = [one.time for one in given_ if one.gauge != "other"]
    assert times == sorted(times)
    assert len(found) - len(combined) == len(given_)
    assert len(combined) <= len(members)
    assert all(any(0 <= (c - m).total_seconds() <= 30 for c in combined) for m in members)
