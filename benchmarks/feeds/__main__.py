"""Prints the table of forecasts on young, busy and changing feeds. Exits with 1 on any miss."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.feeds import backlogs, simulated
from benchmarks.rows import printed

SIMULATED = {"grid": simulated.grid, "kinds": simulated.kinds, "cap": simulated.past_the_cap}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real logs, for backlogs")
    parser.add_argument("--only", nargs="+", choices=[*SIMULATED, "backlogs"])
    arguments = parser.parse_args()
    parts = dict(SIMULATED)
    if arguments.data:
        parts["backlogs"] = partial(backlogs.rows, data=arguments.data)
    elif "backlogs" in (arguments.only or ()):
        parser.error("--data is needed for backlogs")
    # Forked workers would try the same ports for their servers.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return printed(row for name in arguments.only or parts for row in parts[name](pool))


if __name__ == "__main__":
    sys.exit(main())
