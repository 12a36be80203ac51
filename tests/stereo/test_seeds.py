"""Tables of seed points, as people head them."""

import pytest

from floodeye.errors import UsageError
from floodeye.stereo.seeds import read_seeds


@pytest.mark.parametrize(
    "text",
    [
        "10,20,30,40",
        "x0,y0,x1,y1\n10,20,30,40",
        "X1,Y1,X2,Y2\n10,20,30,40",
        "id,uR,vR,uL,vL\n7,30,40,10,20",
    ],
)
def test_columns_are_found_by_their_usual_names(tmp_path, text):
    (tmp_path / "seeds.csv").write_text(text)
    assert [seed.pixels for seed in read_seeds(tmp_path / "seeds.csv")] == [((10, 20), (30, 40))]


def test_one_view_is_not_taken_for_both(tmp_path):
    (tmp_path / "seeds.csv").write_text("x1,y1\n10,20")
    with pytest.raises(UsageError, match=r"seeds\.csv"):
        read_seeds(tmp_path / "seeds.csv")
