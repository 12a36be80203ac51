"""What survives `kill -9`, broker restarts and a link that silently drops everything.

usage: python benchmarks/faults.py [KILLS]     (default 200)
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.faults.ordeal import endure


def main():
    kills = int(sys.argv[1]) if sys.argv[1:] else 200
    with tempfile.TemporaryDirectory() as folder:
        outcome = endure(Path(folder), kills, seed=0)
    print(f"{kills} kills: {outcome.readings} readings, {outcome.events} alarm events, ", end="")
    print(f"{outcome.repeats} repeats; {'; '.join(outcome.faults) or 'nothing lost or altered'}")
    sys.exit(bool(outcome.faults))


if __name__ == "__main__":
    main()
