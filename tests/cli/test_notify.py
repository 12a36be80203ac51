"""`floodeye notify`, against servers on loopback."""

import re

import pytest
from typer.testing import CliRunner

from floodeye.cli.main import app
from floodeye.errors import UsageError
from tests.config.sample import STATION
from tests.receivers import ntfy_server, webhook

CENTRE = '[mqtt]\nurl = "mqtt://127.0.0.1"\n[display]\ntimezone = "Asia/Tokyo"\n'


def target(section, name, url):
    return f'\n[[{section}]]\nid = "{name}"\nurl = "{url}"\nmin_severity = "emergency"\n'


def notify(folder, text, *targets):
    (folder / "file.toml").write_text(text)
    arguments = ["notify", "--config", str(folder / "file.toml"), *targets]
    return CliRunner().invoke(app, arguments)


def test_every_target_of_a_station_is_tried_and_a_failure_exits_with_1(tmp_path):
    with ntfy_server() as ntfy, ntfy_server(403) as locked, webhook() as hook:
        text = STATION + target("notices", "old", locked.url) + target("notices", "duty", ntfy.url)
        done = notify(tmp_path, text + target("webhooks", "siren", hook.url))
    assert done.exit_code == 1
    assert done.stdout.splitlines() == [
        "notice old: FAILED: it answered HTTP 403",
        "notice duty: sent",
        "webhook siren: sent",
    ]
    assert ntfy.taken[0].message.startswith("TEST from ")
    assert ntfy.taken[0].attachment.startswith(b"\xff\xd8")
    assert [body["exercise"] for body in hook.taken] == [True]
    assert not (tmp_path / "data").exists()


def test_only_the_named_targets_of_a_centre_are_tried(tmp_path):
    with ntfy_server() as ntfy:
        text = CENTRE + target("notices", "duty", ntfy.url) + target("notices", "bad", "nonsense")
        done = notify(tmp_path, text, "duty")
    assert (done.exit_code, done.stdout) == (0, "notice duty: sent\n")
    assert re.match(r"TEST from Control centre, at \d\d:\d\d JST", ntfy.taken[0].message)


def test_a_bad_address_is_an_error_of_the_file_after_the_others_are_tried(tmp_path):
    with ntfy_server() as ntfy:
        text = CENTRE + target("notices", "bad", "s3cret") + target("notices", "duty", ntfy.url)
        done = notify(tmp_path, text)
    assert done.stdout == "notice duty: sent\n"
    assert isinstance(done.exception, UsageError)
    assert "notices[bad]: the address is of no service" in str(done.exception)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("", "has no target; add"), (target("notices", "duty", "x"), 'did you mean "duty"')],
)
def test_an_unknown_target_is_a_usage_error(tmp_path, text, advice):
    error = notify(tmp_path, CENTRE + text, "dutty").exception
    assert isinstance(error, UsageError)
    assert advice in str(error)
