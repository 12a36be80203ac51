import subprocess

import pytest

from tests.deploy.board import Board
from tests.needs import CHECKOUT, program


@pytest.fixture
def board(tmp_path):
    board = Board(tmp_path)
    board.configure()
    done = board.install("1")
    assert (done.returncode, board.running) == (0, "1"), done.stderr
    return board


def test_the_scripts_pass_shellcheck():
    command = [program("shellcheck"), "deploy/install.sh", ".ci/run"]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_a_new_board_gets_an_example_and_starts_only_with_a_usable_configuration(tmp_path):
    board = Board(tmp_path)
    assert board.install("1").returncode == 0
    assert '"/var/lib/floodeye"' in board.config.with_suffix(".toml.example").read_text()
    assert (board.config.exists(), board.running) == (False, None)
    board.configure("data")
    assert "cannot write in" in board.run().stderr
    assert (board.config.read_text(), board.running) == ("data", None)


def test_repeating_neither_builds_nor_restarts(board):
    (board.folder / "offline").touch()
    assert board.run().returncode == 0
    assert "stop" not in board.calls
    assert "start" not in board.calls


def test_an_upgrade_keeps_one_release_to_return_to(board):
    board.install("2")
    board.install("3")
    assert (board.running, board.releases) == ("3", ["2", "3"])
    assert (board.run("--rollback").returncode, board.running) == (0, "2")
    assert (board.run("--rollback").returncode, board.running) == (1, "2")


def test_a_failed_build_or_a_refused_configuration_never_stops_the_station(board):
    assert board.install("refuses").returncode == 2
    assert "stop" not in board.calls
    (board.folder / "offline").touch()
    assert board.install("2").returncode == 1
    assert board.running == "1"
    assert board.releases == ["1"]


def test_a_release_that_migrates_and_crashes_is_undone(board):
    done = board.install("crashes", database_format=2)
    assert (done.returncode, board.running) == (1, "1"), done.stderr
    assert "Restored the database" in done.stdout


def test_a_rollback_sets_newer_records_aside_only_when_told_to(board):
    board.install("2", database_format=2)
    assert "--restore-database" in board.run("--rollback").stderr
    assert board.running == "2"
    assert board.run("--rollback", "--restore-database").returncode == 0
    assert board.running == "1"


def test_a_sleeping_station_stays_on_its_timer(board):
    (board.folder / "timer").touch()
    assert board.install("2").returncode == 0
    assert "start floodeye-once.timer" in board.calls
    assert "start floodeye.service" not in board.calls


@pytest.mark.slow
def test_extras_make_a_new_release_and_outlast_upgrades(board):
    assert board.extras == ""
    assert board.run("--with", "PostgreSQL").returncode == 0
    assert (board.extras, board.releases) == ("[postgres]", ["1", "1"])
    board.install("2")
    assert (board.extras, board.running) == ("[postgres]", "2")
    board.run("--with=heic,postgres")
    assert board.extras == "[heic,postgres]"
    board.run("--without", "postgres")
    assert board.extras == "[heic]"
    assert "other extras: heic,postgres" in board.run("--rollback").stderr
    (board.folder / "offline").touch()
    assert board.run("--without", "heic,postgres").returncode == 1
    assert (board.run().returncode, board.extras) == (0, "[heic,postgres]")


def test_an_unknown_extra_changes_nothing(tmp_path):
    board = Board(tmp_path)
    for options in (["--with"], ["--with", "torch"], ["--with=heic,*"], ["--without="]):
        done = board.run(*options)
        assert (done.returncode, "one of: heic postgres" in done.stderr) == (2, True)
    assert board.run("--rollback", "--with", "heic").returncode == 2
    assert not board.root.exists()
