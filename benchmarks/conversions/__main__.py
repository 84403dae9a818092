"""Prints the table of `conversion` on simulated campaigns and real logs. Exits with 1 on a miss."""

import argparse
import os
import sys
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.conversions import campaigns, logs
from benchmarks.rows import printed
from benchmarks.speed.bench import Bench


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real logs")
    parser.add_argument("--clicks", type=int, default=4_000_000, help="in each simulation")
    parser.add_argument("--seeds", type=int, default=3, help="how many simulations to run")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        bench = Bench(stack, Path(), arguments.data)
        simulated = campaigns.rows(bench, arguments.clicks, arguments.seeds)
        return printed(chain(simulated, logs.rows(arguments.data) if arguments.data else ()))


if __name__ == "__main__":
    sys.exit(main())
