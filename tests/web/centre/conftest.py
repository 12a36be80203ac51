import pytest

from tests.boards import served_board


@pytest.fixture
def board(tmp_path):
    with served_board(tmp_path) as board:
        yield board
