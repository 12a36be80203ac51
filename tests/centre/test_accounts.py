"""Accounts, tokens and the audit log, in both kinds of database."""

import hashlib
import random
from contextlib import closing, suppress

import pytest
from sqlalchemy import select, text

from floodeye.centre import audit, passwords
from floodeye.centre.accounts import STORE_USE_EVERY_S, Accounts
from floodeye.centre.audit import AuditEntry, AuditFilter, AuditLog
from floodeye.centre.database import make_database, make_memory_database, migrate
from floodeye.centre.tables import api_tokens
from floodeye.config.services import ROLES
from floodeye.errors import UsageError
from tests.logins import OWN, cheap_hashes


@pytest.fixture
def database(url):
    with cheap_hashes(), closing(make_database(url)) as database:
        migrate(database)
        yield database


@pytest.fixture
def accounts():
    with cheap_hashes(), closing(make_memory_database()) as database:
        yield Accounts(database)


def rename(database, old, new):
    with database.transaction() as connection:
        connection.execute(text(f"ALTER TABLE {old} RENAME TO {new}"))


def test_a_password_is_stored_as_salted_scrypt_however_its_accents_are_composed():
    stored = passwords.hash_password("ho\u0308her als der Damm ", "ana")
    salt = stored.split("$")[4]
    key = hashlib.scrypt("höher als der Damm".encode(), salt=salt.encode(), n=16384, r=8, p=5)
    assert stored == f"scrypt$16384$8$5${salt}${key[:32].hex()}"
    with cheap_hashes():
        assert passwords.hash_password(OWN, "ana") != passwords.hash_password(OWN, "ana")


def test_a_wrong_login_costs_one_hash_whatever_the_name(accounts, monkeypatch):
    for name in ("ana", "off"):
        accounts.add(name, "viewer", OWN)
    accounts.set_enabled("off", False)
    costs, scrypt = [], hashlib.scrypt
    monkeypatch.setattr(hashlib, "scrypt", lambda *a, **k: costs.append(k["n"]) or scrypt(*a, **k))
    for name, password in [("ana", "wrong"), ("off", OWN), ("nobody", OWN)]:
        assert accounts.check_password(name, password) is None
    assert costs == [16] * 3


def test_names_are_plain_and_unique_in_any_case(accounts):
    for name in (" José  O\u2019Neil ", "नदी", "a.b@example.org"):
        accounts.add(name, "viewer", OWN)
    with pytest.raises(UsageError, match="already an account named José O"):
        accounts.add("JOSE\u0301 o'neil", "viewer", OWN)
    for name in ("", "..", "a/b", "a:b", "Ana (no account)", "=1", "a" * 49):
        with pytest.raises(UsageError, match="A name starts"):
            accounts.add(name, "viewer", OWN)
    for password in ("short", " " * 9, "x" * 257, "Hydrologist"):
        with pytest.raises(UsageError, match="A password"):
            accounts.add("hydrologist", "viewer", password)


def test_no_run_of_changes_leaves_no_administrator(accounts):
    choose, seen = random.Random(1).choice, set()
    accounts.add("a", "administrator", OWN)
    changes = [
        lambda name: accounts.add(name, choose(ROLES), OWN),
        lambda name: accounts.set_role(name, choose(ROLES)),
        lambda name: accounts.set_enabled(name, choose([True, False])),
        accounts.delete,
    ]
    for _ in range(300):
        with suppress(UsageError):
            choose(changes)(choose("abc"))
        able = [a.name for a in accounts.list_accounts() if a.enabled and a.role == "administrator"]
        assert able
        seen.add(tuple(able))
    assert {("a",), ("b",), ("c",)} <= seen


def test_two_processes_see_each_other_and_cannot_both_remove_an_administrator(database):
    centre, command = Accounts(database), Accounts(database)
    for name in "ab":
        command.add(name, "administrator", OWN)
    centre.sync()
    assert centre.check_password("A", OWN) == centre.recall_password("a", OWN) == command.find("a")
    command.set_enabled("a", False)
    with pytest.raises(UsageError, match="b is the only administrator"):
        centre.delete("b")
    assert centre.recall_password("a", OWN) is None


def test_a_token_is_capped_expires_and_has_its_use_stored_seldom(database):
    now = [1_000_000]
    accounts = Accounts(database, lambda: now[0])
    accounts.add("Ana", "officer", OWN)
    with pytest.raises(UsageError, match="no higher than yours"):
        accounts.add_token("ana", "x", "administrator")
    secret, stored = accounts.add_token("ana", "script", "officer", days=1), []
    assert secret not in str(database.rows(select(api_tokens)))
    for step_s in (0, 10, STORE_USE_EVERY_S):
        now[0] += step_s
        assert accounts.use_token(secret).role == "officer"
        assert accounts.list_tokens("Ana")[0].used == now[0]
        accounts.sync()
        stored.append(database.rows(select(api_tokens.c.used))[0][0])
    assert stored == [1_000_000, 1_000_000, 1_000_610]
    accounts.set_role("ana", "viewer")
    assert accounts.use_token(secret).role == "viewer"
    now[0] = 1_086_400
    assert accounts.use_token(secret) is None
    secret = accounts.add_token("ana", "for ever", "viewer")
    accounts.delete("ana")
    accounts.add("Ana", "officer", OWN)
    assert accounts.use_token(secret) is None


def test_the_audit_log_is_filtered_and_paged_without_gaps(database, monkeypatch):
    monkeypatch.setattr(audit, "_BATCH_ROWS", 7)
    choose, now, made = random.Random(2).choice, [0], []
    log = AuditLog(database, lambda: now[0])
    for number in range(90):
        now[0] += choose([0, 0, 1, -1, 2])
        person, station = choose(["Ana", "ana (no account)", "Ben"]), choose(["weir", ""])
        log.add(AuditEntry(person, "", f"{number}\0", station=station))
        made.append((now[0], number, person, station))
    made.sort(reverse=True)

    def find(**wanted):
        return [int(entry.action) for entry in log.stream(AuditFilter(**wanted))]

    assert find() == [row[1] for row in made]
    assert find(since=5, until=20) == [row[1] for row in made if 5 <= row[0] <= 20] != []
    both = [row[1] for row in made if row[2] != "Ben" and row[3]]
    assert find(person="ANA", station="weir") == both


def test_entries_wait_out_an_outage_and_any_lost_are_counted(database, monkeypatch, caplog):
    monkeypatch.setattr(audit, "MAX_WAITING", 2)
    log = AuditLog(database)
    rename(database, "audit", "away")
    for action in ("one", "two", "three"):
        log.add(AuditEntry("Ana", "", action))
        assert not log.flush()
    assert [caplog.text.count(f"'{action}'") for action in ("one", "two", "three")] == [1, 1, 1]
    rename(database, "away", "audit")
    actions = [entry.action for entry in log.fetch(AuditFilter(), 9)]
    assert actions == ["Entries lost while the database was down: 1", "two", "one"]


def test_strangers_cannot_fill_the_log_nor_crowd_out_anyone_else():
    now = [0]
    with closing(make_memory_database()) as database:
        log = AuditLog(database, lambda: now[0])
        for _ in range(1000):
            log.add(AuditEntry("", "", "Failed to log in", "refused"))
        log.add(AuditEntry("Ana", "", "Retired", "refused"), "Ana")
        log.add(AuditEntry("phone", "", "Acknowledged"))
        now[0] = 61
        actions = [entry.action for entry in log.stream(AuditFilter())]
    last = ["Refused attempts too many to list: 900", "Acknowledged", "Retired"]
    assert actions == last + ["Failed to log in"] * 100
