import json
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.errors import UsageError
from floodeye.formats.gaugings import read_gaugings
from floodeye.formats.ratings import format_rating, read_rating

FT, CFS = 0.3048, 0.3048**3
TABLE = "level (m),discharge (m3/s)\n1,2.5\n1.5,10\n2.5,40\n"  # Q = 10 (h - 0.5)^2


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("ratings") / "q.csv"

    def save(text):
        path.write_text(text, encoding="utf-8")
        return path

    return save


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Stage (ft),Discharge (cfs)\n2,100", (2 * FT, 100 * CFS, 0)),
        ("gage_height_ft,flow_ft3_s\n2,100", (2 * FT, 100 * CFS, 0)),
        ("Messungen\nDatum;W [cm];Q [m³/s]\n1.2.2024;120;3,5", (1.2, 3.5, 0)),
        ("Hauteur (mm);Débit (l/s);Incertitude (%)\n800;250;10", (0.8, 0.25, 0.0125)),
        ("Caudal (m3 s-1),Nivel (m),error\n4,1.5,10%", (1.5, 4, 0.2)),
        ("stage,q,q_sigma\n1.5,4,0.3", (1.5, 4, 0.3)),
        ("level,flow,Uncertainty (95 %) l/s\n1.5,4,200", (1.5, 4, 0.1)),
        ("level\tflow\ncm\tl/s\n50\t20", (0.5, 0.02, 0)),
        ("level_m,discharge_cumecs,sd (%)\n1,,\n1.5,4,5", (1.5, 4, 0.2)),
    ],
)
def test_gaugings_are_read_in_their_units(write, text, expected):
    (found,) = read_gaugings(write(text))
    assert found[:3] == pytest.approx(expected)


def test_usgs_field_measurements_are_read_once_each_with_their_grade(write):
    rows = [
        "site_no measurement_dt q_meas_used_fg gage_height_va discharge_va measured_rating_diff "
        "gage_va_change discharge_cd chan_discharge",
        "15s 19d 1s 12s 12s 12s 7s 15s 14s",
        "0100 2020-05-01 Yes 4.00 300 Fair 0.01 NONE 200",
        "0100 2020-05-01 Yes 4.00 300 Fair 0.01 NONE 100",
        "0100 2020-06-01 No 5.00 900 Poor 0.01 NONE 900",
        "0100 2020-07-01 Yes  700 Good 0.01 NONE 700",
    ]
    (found,) = read_gaugings(write("# Surface water\n" + "\n".join(rows).replace(" ", "\t")))
    assert found[:3] == pytest.approx((4 * FT, 300 * CFS, 12 * CFS))
    assert found.time == datetime(2020, 5, 1, tzinfo=UTC)


@pytest.mark.parametrize("as_json", [False, True])
def test_of_floodeyes_readings_only_the_measured_and_undoubted_count(write, as_json):
    good = {"gauge": "staff", "time": "2024-05-01T10:00:00Z", "level_m": 1.5, "sigma_m": 0.01}
    good |= {"quality": "good", "range": "within", "discharge_m3_s": 4, "flow_reasons": ""}
    good |= {"discharge_sigma_m3_s": 0.4, "discharge_source": "measured"}
    changes = {"gauge": "pier", "quality": "suspect", "range": "above"}
    changes |= {"discharge_source": "rated", "flow_reasons": "section_open"}
    rows = [good, *(good | {key: value, "level_m": 2} for key, value in changes.items())]
    lines = [",".join(good), *(",".join(map(str, row.values())) for row in rows)]
    path = write("\n".join(map(json.dumps, rows) if as_json else lines))
    time = datetime(2024, 5, 1, 10, tzinfo=UTC)
    assert read_gaugings(path, "staff") == [(1.5, 4, 0.4, 0.01, time, True)]
    with pytest.raises(UsageError, match="'pier', 'staff'; choose one"):
        read_gaugings(path)


@pytest.mark.parametrize(
    ("text", "options", "problem"),
    [
        ("stage (ft),flow\n2,100", {}, "unit of column 'flow'"),
        ("stage,flow (cfs)\n2,100", {}, "unit of column 'stage'"),
        ("stage (m),flow (Ml/d)\n2,100", {}, "unit of column 'flow"),
        ("stage (m),flow (1000 cfs)\n2,100", {}, "unit of column 'flow"),
        ("stage (m),flow (m3/h)\n2,100", {"discharge_unit": "m3/s"}, "unit of column 'flow"),
        ("stage (m),flow\n2,100", {"unit": "ft"}, "says m"),
        ("stage,flow\n2,100", {"discharge_unit": "gpm"}, "give one of m3/s"),
        ("stage,flow,uncertainty\n2,100,5", {}, "unit of column 'uncertainty'"),
        ("Wasserstand,Abfluss\n80,3\n240,50", {}, "span 160 m"),
        ("stage,flow\n2,-9999", {}, "line 2, column 'flow'"),
        ('{"gauge": "a", "level_m": NaN}', {}, "line 1: is not a reading"),
    ],
)
def test_doubtful_gaugings_are_refused(write, text, options, problem):
    with pytest.raises(UsageError, match=problem):
        read_gaugings(write(text), **options)


def test_a_table_is_interpolated_and_extended_in_log_space(write):
    curve = read_rating(write(TABLE))
    assert [curve.discharge_at(m) for m in (0.4, 0.7, 2, 3.5)] == pytest.approx([0, 0.4, 22.5, 90])
    assert curve.level_of(90) == pytest.approx(3.5)


def test_a_usgs_rating_is_interpolated_by_its_offsets(write):
    head = "# //RATING BREAKPOINT1=6.0E+00\n# //RATING OFFSET1=2.0E+00 OFFSET2=5.0E+00\n"
    rows = "INDEP DEP STOR\n16N 16N 1S\n3.0E+00 1.0E+01 *\n6.0E+00 1.6E+02 *\n9.0E+00 1.28E+03 *"
    curve = read_rating(write(head + rows.replace(" ", "\t")))
    found = [curve.discharge_at(feet * FT) / CFS for feet in (4, 7)]
    assert found == pytest.approx([10 * 2**2, 160 * 2**1.5])


def test_a_finely_stepped_and_rounded_table_extends_smoothly(write):
    rows = (f"{cm / 100},{float(f'{10 * (cm / 100 - 0.5) ** 2:.2g}')}" for cm in range(50, 400))
    curve = read_rating(write("level_m,q_m3_s\n" + "\n".join(rows)))
    assert curve.discharge_at(5.5) == pytest.approx(250, rel=0.1)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (TABLE + "3,39", "line 5.*a rating must rise"),
        (TABLE + "2.5,41", "also on line 4"),
        (TABLE + "0,-1", "is negative"),
        ("level,q\n1,2\n2,5", "3 levels or more"),
        ('{"format": "floodeye-rating", "version": 2}', "upgrade floodeye"),
        ('{"format": "floodeye-rating", "version": 1}', "segments: Field required"),
        ('{"format": "floodeye-calibration"}', "is not a rating"),
        ('{"format": ', "not whole JSON"),
    ],
)
def test_a_faulty_rating_is_refused(write, text, problem):
    with pytest.raises(UsageError, match=problem):
        read_rating(write(text))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 3000), st.integers(1, 10**6)), min_size=3, max_size=8),
    st.booleans(),
)
def test_any_rising_table_gives_a_rising_curve_through_its_rows(write, steps, from_zero):
    rows = [(-1.0, 0.0 if from_zero else 0.001)]
    for rise_mm, more_l_s in steps:
        rows.append((round(rows[-1][0] + rise_mm / 1000, 3), rows[-1][1] + more_l_s / 1000))
    curve = read_rating(write("level_m,q_m3_s\n" + "\n".join(f"{m},{q:.4f}" for m, q in rows)))
    assert [curve.discharge_at(m) for m, _ in rows] == pytest.approx([q for _, q in rows])
    found = [curve.discharge_at(step / 4) for step in range(-20, 120)]
    assert found == sorted(found)
    assert read_rating(write(format_rating(curve, {}))) == curve
