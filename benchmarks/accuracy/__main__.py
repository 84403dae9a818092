"""Prints the table of docs/accuracy.md. Exits with 1 if a target is missed."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.accuracy import (
    campaigns,
    communities,
    consensus,
    counts,
    lemonnier,
    li,
    logs,
    missing,
    pairs,
    topics,
    zipkin,
)
from benchmarks.rows import printed

REAL = {
    "types": logs.types,
    "volumes": logs.volumes,
    "loans": logs.loans,
    "sites": communities.real,
    "pairs": pairs.rows,
    "senders": missing.college,
    "forum": topics.forum,
    "tweets": counts.tweets,
}
SIMULATED = {
    "campaigns": campaigns.rows,
    "zipkin": zipkin.rows,
    "lemonnier": lemonnier.rows,
    "communities": communities.simulated,
    "li": li.rows,
    "toys": missing.toys,
    "cliques": topics.labelled,
    "text": topics.from_text,
    "samplers": counts.simulated,
    "consensus": consensus.rows,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real logs")
    parser.add_argument(
        "--only", nargs="+", choices=[*REAL, *SIMULATED], default=[*REAL, *SIMULATED]
    )
    arguments = parser.parse_args()
    if not arguments.data and REAL.keys() & set(arguments.only):
        parser.error(f"--data is needed for {', '.join(REAL)}")
    with ProcessPoolExecutor() as pool:
        parts = (
            REAL[part](pool, arguments.data) if part in REAL else SIMULATED[part](pool)
            for part in arguments.only
        )
        return printed(row for rows in parts for row in rows)


if __name__ == "__main__":
    sys.exit(main())
