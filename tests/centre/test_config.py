import re
from pathlib import Path

import pytest

from floodeye.centre.config import CentreConfig, load_centre_config
from floodeye.config.errors import ConfigNode
from floodeye.errors import ConfigError

ROOT = Path(__file__).parents[2]
WRONG = """
[mqt]
url = "broker"
[database]
url = "mysql://me:s3cret@db/x"
[web]
host = "0.0.0.0"
[[webhooks]]
id = "chat"
url = "htps://chat.example/s3cret"
min_severity = "warnign"
[[webhooks]]
id = "chat"
[[emails]]
id = "duty"
host = "smtp.example:25"
sender = "a@b.org\\nBcc: c@d.org"
to = []
"""


def test_every_error_is_listed_by_key_and_no_secret_is(tmp_path):
    (tmp_path / "centre.toml").write_text(WRONG)
    with pytest.raises(ConfigError) as failure:
        load_centre_config(tmp_path / "centre.toml")
    assert set(re.findall(r"\n  (\S+):", str(failure.value))) == {
        *("mqt", "mqtt.url", "database.url", "web", "webhooks[chat]", "webhooks[chat].url"),
        *("webhooks[chat].min_severity", "emails[duty].host", "emails[duty].sender"),
        "emails[duty].to",
    }
    assert "given twice" in str(failure.value)
    assert "s3cret" not in str(failure.value)


def test_the_database_is_beside_the_file_by_default(tmp_path):
    (tmp_path / "centre.toml").write_text('[mqtt]\nurl = "mqtt://127.0.0.1"')
    config = load_centre_config(tmp_path / "centre.toml")
    assert config.database.location() == tmp_path / "centre.db"


def test_the_example_is_valid_with_its_targets_turned_on(tmp_path):
    head, mark, tail = (ROOT / "config/centre.toml").read_text().partition("# [signing]")
    (tmp_path / "centre.toml").write_text(head + re.sub("(?m)^# ", "", mark + tail))
    assert load_centre_config(tmp_path / "centre.toml").emails[0].smtp_port == 587


def test_every_key_is_documented():
    page, root = (ROOT / "docs/configuration.md").read_text(), ConfigNode({}, CentreConfig)
    sections = [root.child(name) for name in root.fields if name != "mqtt"]
    keys = {key for one in sections for key in one.fields or one.child(0).fields}
    assert {key for key in keys if f"`{key}`" not in page} == set()
