"""A long run of faults against real servers, compared with a run that had none."""

import argparse
import tempfile
import time
from pathlib import Path

from tests.support.faults import run_faults
from tests.support.kafka import any_broker
from tests.support.storms import STORMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=108, help="for each partitioning")
    parser.add_argument("--partitioning", nargs="+", default=["single", "by-key"])
    parser.add_argument("--redis", choices=STORMS, default="one")
    parser.add_argument("--seed", type=int, default=7)
    options = parser.parse_args()
    for partitioning in options.partitioning:
        with tempfile.TemporaryDirectory() as folder, any_broker(Path(folder)) as broker:
            started = time.monotonic()
            made, events = run_faults(
                Path(folder), broker, partitioning, options.faults, options.seed, options.redis
            )
        print(f"{partitioning}: nothing lost or doubled in {made.total()} faults")
        print(
            f"  {time.monotonic() - started:.0f} s; events {events}; faults {dict(made)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
