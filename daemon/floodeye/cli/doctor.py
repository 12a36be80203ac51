"""`floodeye doctor`: try a station's parts."""

import logging
from collections import Counter

import typer

from floodeye.cli.common import ConfigOption


def doctor(config: ConfigOption) -> None:
    """Try the cameras, calibration, disk, broker, targets and clock, and say how to mend each.

    It sends no notice, and is safe beside a running station. Exit status 1 if a trial fails.
    """
    from floodeye.remote.config import load_effective_config
    from floodeye.station.doctor import run_checks

    logging.getLogger("floodeye.level.meter").setLevel(logging.ERROR)  # results say it too
    verdicts = Counter[str]()
    for result in run_checks(load_effective_config(config)):
        print(result, flush=True)
        verdicts[result.verdict] += 1
    print(f"{verdicts['ok']} ok, {verdicts['warn']} to look at, {verdicts['FAIL']} failed.")
    if verdicts["FAIL"]:
        raise typer.Exit(1)
