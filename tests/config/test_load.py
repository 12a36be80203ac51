import codecs
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from floodeye.config.load import MAX_FILE_BYTES, load_config
from floodeye.errors import ConfigError
from tests.config.sample import STATION
from tests.needs import CHECKOUT, real_data


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "station.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, **options)

    return load


def test_a_centres_file_is_named_as_such_but_a_stray_section_is_not(load):
    with pytest.raises(ConfigError, match=r"^\S+ is a centre's file; .*centre --check`$"):
        load((CHECKOUT / "config/centre.toml").read_text())
    with pytest.raises(ConfigError, match="database: unknown section"):
        load(STATION + "[database]\n")


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load(STATION, daemon=True)
    [camera] = config.cameras
    assert (camera.folder, camera.simulation) == (tmp_path / "inbox", None)
    assert camera.reference == tmp_path / "reference.png"
    assert config.station.data_dir == tmp_path / "data"
    assert config.station.zone == ZoneInfo("Europe/Zurich")


def test_a_simulated_source_is_no_folder(load):
    [camera] = load(STATION.replace('"inbox"', '"sim:flood"')).cameras
    assert (camera.folder, camera.simulation) == (None, "flood")


def test_only_the_daemon_needs_a_data_folder_a_schedule_and_a_broker(load):
    bare = STATION.partition("[schedule]")[0].replace('data_dir = "data"', "")
    assert load(bare).mqtt is None
    with pytest.raises(ConfigError, match=r"(?s)1 error.*schedule:"):
        load(bare, daemon=True)


@pytest.mark.parametrize("site", ["marsh", "basin"])
def test_the_real_sites_load(site):
    assert load_config(real_data(f"{site}/station.toml")).cameras[0].folder.is_dir()


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, newline):
    text = STATION.replace("inbox", "Brücke")
    assert load(text.replace("\n", newline).encode(encoding)) == load(text)


def test_a_guessed_code_page_is_announced(load, caplog):
    load(STATION.encode("cp1252"))
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (codecs.BOM_UTF16_LE + b"a\0b", "damaged"),
        (b"#" * (MAX_FILE_BYTES + 1), "over the limit"),
        (b"a = " + b"[" * 5000, "too large"),
        (b"", r"add a section \[station\]"),
    ],
    ids=["picture", "cut short", "huge", "nested", "empty"],
)
def test_a_wrong_file_is_refused_with_the_cause(load, content, cause):
    with pytest.raises(ConfigError, match=f"(?s)station.toml.*{cause}"):
        load(content)


def test_an_absent_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.toml: no such file"):
        load_config(Path(tmp_path, "absent.toml"))
    with pytest.raises(ConfigError, match="is a folder"):
        load_config(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.75", "0,75", "a comma in a number"),
        ("0.75", ".75", "a digit on each side"),
        ("0.75", "0.75 m", "a unit"),
        ("0.75", "\u22120.75", "minus sign"),
        ("0.75", "", "value is missing"),
        ("200, 0.2]", "200, 0,05]", "decimal comma"),
        ('"inbox"', r'"C:\Users\cam"', "backslash"),
        ('"inbox"', r'"D:\pictures"', "backslash"),
        ('"weir"', "\u201cweir\u201d", "curly quotes"),
        ('"weir"', "weir", "needs quotes"),
        ('"weir"', '"weir', "not closed"),
        ("every_s = ", "every_s\xa0= ", "non-breaking"),
        ("every_s = ", "every_s: ", "equals sign"),
        ('timezone = "Europe/Zurich"', 'id = "again"', "twice"),
    ],
)
def test_a_syntax_error_names_the_line_and_the_likely_cause(load, old, new, cause):
    number = STATION[: STATION.index(old)].count("\n") + 1
    with pytest.raises(ConfigError, match=f"1 error:\n  line {number}: .*{cause}"):
        load(STATION.replace(old, new))


def test_syntax_errors_come_together_and_repeat_no_password(load):
    text = STATION.replace("0.75", "0,75") + "password = hunter2\n"
    with pytest.raises(ConfigError, match="2 errors") as caught:
        load(text)
    assert "hunter2" not in str(caught.value)
