import pytest

from floodeye.station.schedule import Timetable
from tests.waiting import wait_until


def test_cycles_repeat():
    cycles = []
    timetable = Timetable(0.05, lambda: cycles.append(1))
    timetable.start()
    wait_until(lambda: len(cycles) >= 3, "three cycles")
    timetable.stop()


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_cycle_runs_at_the_start_and_when_the_clock_steps(step_s):
    cycles, offsets_s = [], [0]
    timetable = Timetable(86_400, lambda: cycles.append(1), lambda: offsets_s[-1])
    timetable.start()
    wait_until(lambda: cycles, "the first cycle")
    offsets_s.append(step_s)
    timetable.watch_clock()
    wait_until(lambda: len(cycles) == 2, "the cycle after the step")
    timetable.stop()
