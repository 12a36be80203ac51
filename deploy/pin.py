"""Write constraints.txt: the newest release of all that a station installs.

Run it through `make constraints`, on the oldest Python that floodeye supports.
"""

import json
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

HERE = Path(__file__).parent
HEADING = "# What a station installs, and what builds floodeye. Written by `make constraints`.\n"
# Debian 12 and 13, and the Raspberry Pi OS built on each: Python, and the minor version of glibc.
SYSTEMS = {"3.11": 36, "3.13": 41}
MACHINES = ("aarch64", "x86_64")
EXTRAS = ("heic", "postgres")  # those that install.sh can add


def resolve(*arguments: str) -> list[str]:
    """The pins that pip would install. It ends the program if one has no wheel."""
    command = [sys.executable, "-m", "pip", "install", "--dry-run", "--quiet", "--report", "-"]
    command += ["--ignore-installed", "--only-binary", ":all:", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stderr}\nconstraints.txt is unchanged. Limit that package's version.")
    found = (entry["metadata"] for entry in json.loads(done.stdout)["install"])
    return sorted(f"{re.sub(r'[-_.]+', '-', m['name']).lower()}=={m['version']}" for m in found)


def require_wheels(pins: list[str], python: str, machine: str) -> None:
    """A board has neither the memory nor the tools to compile."""
    tags = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, SYSTEMS[python] + 1))]
    platforms = [f"--platform={tag}_{machine}" for tag in tags]
    with tempfile.TemporaryDirectory() as unused:
        resolve("--target", unused, "--python-version", python, *platforms, *pins)
    print(f"{len(pins)} pins have wheels for Python {python} on {machine}", flush=True)


def main() -> None:
    project = tomllib.loads((HERE.parent / "pyproject.toml").read_text(encoding="utf-8"))
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    extras = project["project"]["optional-dependencies"]
    pins = resolve(*needs, *(need for extra in EXTRAS for need in extras[extra]))
    for python in SYSTEMS:
        for machine in MACHINES:
            require_wheels(pins, python, machine)
    (HERE / "constraints.txt").write_text(HEADING + "\n".join(pins) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
