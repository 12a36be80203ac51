"""Discharge from made-up velocities, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.errors import UsageError
from floodeye.flow.discharge import MIN_MEASURED_SHARE, Section, compute_discharge
from floodeye.flow.velocity import VelocityField

VEE = np.array([[-10, 0, 4], [0, 0, 0], [10, 0, 4]], float)  # at a level of 2: 10 m by 2 m


def field(velocity_at, turn=1, keep=lambda east: True):
    east, north = np.meshgrid(np.arange(-6, 6, 0.2), np.arange(-1, 1, 0.2))
    places = (east + 1j * north)[np.broadcast_to(keep(east), east.shape)]
    ones = np.ones(len(places))
    sides_m = np.outer([0.2, 0.2j], ones) * turn
    m_per_s = velocity_at(places.real) * ones * turn
    return VelocityField(places, places * turn, m_per_s, 0.01 * ones, sides_m, ones, ones)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(0, 6.28), st.booleans(), st.sampled_from([1j, -1j, 0.5 + 1j]))
def test_only_the_velocity_square_to_the_section_counts(angle, is_reversed, velocity):
    turn = np.exp(1j * angle)
    plan = VEE[:, 0] * turn
    points = np.column_stack([plan.real, plan.imag, VEE[:, 2]])[:: -1 if is_reversed else 1]
    found = compute_discharge(field(lambda _: 2 * velocity, turn), Section.from_points(points), 2)
    assert found.m3_per_s == pytest.approx(0.85 * 2 * 10, rel=0.002)
    assert (found.area_m2, found.measured_share) == pytest.approx((10, 1), rel=0.002)


def test_gaps_are_filled_at_the_same_froude_number_and_widen_the_uncertainty():
    def velocity_at(east):
        return 1j * np.sqrt(np.maximum(2 - 0.4 * np.abs(east), 0))

    section, exact = Section.from_points(VEE), 2 * 2**2.5 / (2.5 * 0.4)
    whole = compute_discharge(field(velocity_at), section, 2, alpha=1)
    half = compute_discharge(field(velocity_at, keep=lambda east: east < 0), section, 2, alpha=1)
    assert (whole.m3_per_s, half.m3_per_s) == pytest.approx((exact, exact), rel=0.01)
    assert half.measured_share == pytest.approx(0.5, abs=0.03)
    assert half.sigma_m3_per_s > 1.5 * whole.sigma_m3_per_s


def test_the_edges_alone_are_too_little_and_nothing_gives_none():
    section = Section.from_points(VEE)
    edges = compute_discharge(field(lambda _: 1j, keep=lambda east: abs(east) > 3), section, 2)
    assert edges.measured_share < MIN_MEASURED_SHARE
    assert compute_discharge(field(lambda _: 1j, keep=lambda east: east > 9), section, 2) is None


def test_walls_and_an_island_bound_the_area():
    across, bed = [-5, -5, -1, -1, 1, 1, 5, 5], [3, 0, 0, 3, 3, 1, 1, 3]
    section = Section.from_points(np.column_stack([across, np.zeros(8), bed]))
    found = compute_discharge(field(lambda _: 1j), section, 2, alpha=1)
    assert found.m3_per_s == pytest.approx(4 * 2 + 4 * 1, rel=0.002)
    assert [section.is_open(level_m) for level_m in (2, 3.1, 4)] == [False, False, True]


def test_a_dry_section_names_its_lowest_point():
    with pytest.raises(UsageError, match="lowest point is at 0 m"):
        Section.from_points(VEE).cut_strips(-1)
