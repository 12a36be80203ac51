"""`floodeye account`, beside a centre that has the same database open."""

import pytest
from typer.testing import CliRunner

from floodeye.centre.audit import AuditFilter
from floodeye.cli.account import account
from floodeye.errors import UsageError
from tests.logins import OWN, served_accounts


@pytest.mark.slow
def test_accounts_are_made_recovered_and_removed_beside_a_running_centre(tmp_path, monkeypatch):
    config, secret = tmp_path / "centre.toml", tmp_path / "secret"
    config.write_text('[mqtt]\nurl = "mqtt://127.0.0.1"\n[database]\npath = "centre.sqlite"\n')
    secret.write_text("from a file\r\n", encoding="utf-16")
    monkeypatch.setenv("SUDO_USER", "pi")

    with served_accounts(tmp_path, shared=None, roles=()) as board:

        def run(*words):
            words = [*words, "--config", str(config)]
            done = CliRunner().invoke(account, words, f"{OWN}\n", catch_exceptions=False)
            board.accounts.sync()
            return done.stdout

        assert run("add", "Ana") == "Made the account Ana, as administrator.\n"
        run("add", "Ben")
        run("disable", "ben")
        assert run("list") == "Ana\tadministrator\tenabled\nBen\tviewer\tdisabled\n"
        assert board.visit().get("/").status_code == 401
        assert board.visit("ana").get("/accounts").status_code == 200
        with pytest.raises(UsageError, match='did you mean "officer"'):
            run("role", "ben", "oficer")
        with pytest.raises(UsageError, match="only administrator"):
            run("delete", "ana")
        run("password", "ben", "--password-file", str(secret))
        run("role", "ben", "Administrator")
        assert board.visit("ben", "from a file").get("/accounts").status_code == 200
        run("delete", "ana")
        run("delete", "ben")
        assert board.visit().get("/").status_code == 200
        entries = board.audit.fetch(AuditFilter(person="pi"), 20)
    assert (len(entries), entries[0].action) == (8, "Deleted the account Ben")
    assert {(one.person, one.via) for one in entries} == {("pi (system user)", "command line")}
