"""A folder that stands for a board: install.sh runs for real, on stand-ins for pip and systemd."""

import os
import shutil
import subprocess
import sys

from tests.needs import CHECKOUT

PYTHON = f"""
[ "$2" = venv ] || exec {sys.executable} -S "$@"
mkdir -p "$3/bin" && cp "$BOARD"/venv/* "$3/bin"
"""
IN_VENV = {
    "python": f'PYTHONPATH="${{0%/bin/*}}/daemon" exec {sys.executable} -S "$@"',
    "pip": """
for last; do :; done
[ ! -e "$BOARD/offline" ] || exit 1
echo "$*" > "${0%/bin/*}/asked"
[ ! -d "${last%[[]*}" ] || cp -r "${last%[[]*}/daemon" "${0%/bin/*}"
""",
    "floodeye": '! grep -q refuses "${0%/bin/*}/daemon/floodeye/__init__.py"',
}
# Starting migrates the database. A release that says "crashes" is up, then is not.
SYSTEMCTL = """
echo "$*" >> "$BOARD/calls"
current=$FLOODEYE_ROOT/opt/floodeye/current
case $1 in
  is-enabled) [ -e "$BOARD/timer" ] ;;
  stop) rm -f "$BOARD/running" ;;
  start) "$current/bin/python" -m floodeye.start "$FLOODEYE_ROOT/var/lib/floodeye/floodeye.db" &&
    cp "$current/daemon/floodeye/__init__.py" "$BOARD/running" ;;
  is-active) [ -e "$BOARD/running" ] && ! grep -q crashes "$BOARD/running" ;;
esac
"""
START = """
import sqlite3, sys
from floodeye.store.schema import MIGRATIONS
database = sqlite3.connect(sys.argv[1])
assert database.execute("PRAGMA user_version").fetchone()[0] <= len(MIGRATIONS)
database.executescript(f'''
    CREATE TABLE IF NOT EXISTS outbox (id INTEGER PRIMARY KEY AUTOINCREMENT);
    PRAGMA user_version = {len(MIGRATIONS)};''')
"""
LOAD = """
from types import SimpleNamespace as Section
def load_config(path):
    return Section(station=Section(data_dir=path.parent / path.read_text()))
"""


def write(path, text, mode=0o644):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(mode)


class Board:
    def __init__(self, folder):
        self.folder, self.source, self.root = folder, folder / "source", folder / "root"
        self.config = self.root / "etc/floodeye/station.toml"
        scripts = {f"venv/{name}": text for name, text in IN_VENV.items()}
        for name, text in {"python": PYTHON, "systemctl": SYSTEMCTL, **scripts}.items():
            write(folder / name, f"#!/bin/sh\n{text}\n", 0o755)
        for name in ("config", "deploy", "systemd"):
            shutil.copytree(CHECKOUT / name, self.source / name)
        write(self.source / "pyproject.toml", "")
        write(self.source / "CHANGELOG.md", "")
        write(self.source / "docs/install.md", "")
        write(self.source / "daemon/floodeye/start.py", START)
        write(self.source / "daemon/floodeye/config/load.py", LOAD)

    def configure(self, data_dir="../../var/lib/floodeye"):
        write(self.config, data_dir)

    def install(self, version, database_format=1):
        package = self.source / "daemon/floodeye"
        write(package / "__init__.py", f'__version__ = "{version}"\n')
        write(package / "store/schema.py", f"MIGRATIONS = [''] * {database_format}")
        return self.run()

    def run(self, *options):
        (self.folder / "calls").write_text("")
        environment = os.environ | {
            "BOARD": str(self.folder),
            "FLOODEYE_ROOT": str(self.root),
            "FLOODEYE_SETTLE_S": "0",
            "PYTHON": str(self.folder / "python"),
            "SYSTEMCTL": str(self.folder / "systemctl"),
        }
        command = [self.source / "deploy/install.sh", *options]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)

    @property
    def calls(self):
        return (self.folder / "calls").read_text()

    @property
    def extras(self):
        """What pip was asked to add to the current release, within the constraints."""
        asked = (self.root / "opt/floodeye/current/asked").read_text().strip()
        assert "deploy/constraints.txt" in asked
        return asked.rpartition(str(self.source))[2]

    @property
    def running(self):
        mark = self.folder / "running"
        return mark.read_text().split('"')[1] if mark.exists() else None

    @property
    def releases(self):
        return sorted(path.name[:-9] for path in self.root.glob("opt/floodeye/releases/*"))
