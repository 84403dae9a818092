"""Events per CPU-second from Kafka to Redis, beside a bare aiokafka loop on the same topics."""

import argparse
import asyncio
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import psutil
from aiokafka import AIOKafkaConsumer

from streamer.tuning import relax_garbage_collector
from tests.support.kafka import Broker, any_broker
from tests.support.pipeline import Pipeline
from tests.support.redis import RedisServer

KEYS = 10_000
PARTITIONS = 4
RECORD_BYTES = 120
EVENTS_PER_SECOND = 100

POSTS = {"kind": "hawkes", "events": {"source": "posts", "key": "user", "type": "page"}}
FEATURES = {"device": 3, "country": 50, "slot": 10, "ad": 200, "site": 1_000}
CAMPAIGNS = {
    "kind": "conversion",
    "clicks": {"source": "clicks", "key": "k", "id": "id", "features": list(FEATURES)},
    "conversions": {"source": "orders", "key": "k", "click_id": "id"},
}

Record = tuple[str, bytes]


@dataclass(frozen=True)
class Usage:
    worker_s: float
    redis_s: float
    refit_s: float
    worker_mb: float
    refit_mb: float


def encoded(key: str, fields: dict[str, Any]) -> Record:
    padding = RECORD_BYTES - len(msgspec.json.encode(fields)) - len(',"pad":""')
    return key, msgspec.json.encode(fields | {"pad": "x" * padding} if padding >= 0 else fields)


def times(rng: np.random.Generator, events: int) -> np.ndarray:
    return (1_600_000_000 + np.cumsum(rng.exponential(1 / EVENTS_PER_SECOND, events))).round(3)


def posts(events: int, types: int) -> dict[str, Iterator[Record]]:
    """Keys are equally busy, and each one's types are 20 neighbours among all."""
    rng = np.random.default_rng(0)
    keys = rng.integers(KEYS, size=events)
    pages = (keys + rng.integers(20, size=events)) % types
    rows = zip(times(rng, events).tolist(), keys.tolist(), pages.tolist(), strict=True)
    return {
        "posts": (
            encoded(f"u{k}", {"timestamp": t, "user": f"u{k}", "page": f"p{p}"}) for t, k, p in rows
        )
    }


def campaigns(events: int) -> dict[str, Iterator[Record]]:
    """One click in twenty converts, ten minutes later on average."""
    rng, count = np.random.default_rng(0), events * 20 // 21
    clicked, keys = times(rng, count), rng.integers(KEYS, size=count)
    values = np.column_stack([rng.integers(size, size=count) for size in FEATURES.values()])
    parents = rng.choice(count, events - count, replace=False)
    converted = (clicked[parents] + rng.exponential(600, len(parents))).round(3)

    def record(moment: float, click: int, **more: str) -> Record:
        key = f"c{keys[click]}"
        return encoded(key, {"timestamp": float(moment), "k": key, "id": str(click), **more})

    def features(click: int) -> dict[str, str]:
        return dict(zip(FEATURES, map(str, values[click].tolist()), strict=True))

    return {
        "clicks": (record(clicked[click], click, **features(click)) for click in range(count)),
        "orders": (record(converted[n], parents[n]) for n in np.argsort(converted)),
    }


def bare_loop(servers: str, topics: list[str], events: int) -> float:
    """CPU seconds to fetch the records and do nothing with them."""

    async def consume() -> float:
        consumer = AIOKafkaConsumer(
            *topics, bootstrap_servers=servers, auto_offset_reset="earliest"
        )
        async with consumer:
            started, seen = time.process_time(), 0
            while seen < events:
                seen += sum(map(len, (await consumer.getmany(timeout_ms=100)).values()))
            return time.process_time() - started

    relax_garbage_collector()  # The daemon does, and it speeds up this loop too.
    return asyncio.run(consume())


def daemon_usage(pipeline: Pipeline, redis: RedisServer, events: int) -> Usage:
    """From taking over the shard until every event is committed and published."""
    daemon = pipeline.start()
    daemon.wait_for_log("Took over")
    worker = psutil.Process(daemon.process.pid)
    processes = worker, psutil.Process(redis.process.pid), daemon.refit_process
    before = [sum(process.cpu_times()[:2]) for process in processes]
    pipeline.wait_for_events("m", events, timeout_s=900)
    spent = [sum(p.cpu_times()[:2]) - start for p, start in zip(processes, before, strict=True)]
    pipeline.wait_for("m", lambda document: document["status"] == "ready", timeout_s=900)
    pipeline.command("refit")  # Waits for a running refit, whose memory should count.
    usage = Usage(*spent, peak_mb(worker), peak_mb(processes[2]))
    daemon.stop()
    return usage


def peak_mb(process: psutil.Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def measure(
    folder: Path,
    broker: Broker,
    model: dict[str, Any],
    data: dict[str, Iterator[Record]],
    events: int,
) -> str:
    topics = {source: broker.topic(PARTITIONS) for source in data}
    for source, records in data.items():
        broker.send(topics[source], records)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        bare_s = min(
            pool.submit(bare_loop, broker.servers, list(topics.values()), events).result()
            for _ in range(3)
        )
    with RedisServer(folder) as redis:
        sources = {source: {"topic": topic} for source, topic in topics.items()}
        pipeline = Pipeline(folder, redis, broker, sources=sources, models={"m": model})
        pipeline.configure(commit_every=None, kafka={"session_timeout": None})
        try:
            used = daemon_usage(pipeline, redis, events)
        finally:
            pipeline.close()
    return (
        f"{events / bare_s:,.0f} | {events / used.worker_s:,.0f} | {bare_s / used.worker_s:.0%} | "
        f"{bare_s / (used.worker_s + used.redis_s):.0%} | {used.refit_s / used.worker_s:.1f} | "
        f"{used.worker_mb:.0f} | {used.refit_mb:.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=3_000_000)
    events = parser.parse_args().events
    cases = {
        "`hawkes`, 20 types": (POSTS, posts(events, 20)),
        "`hawkes`, 1,000 types, rank 8": (POSTS | {"rank": 8}, posts(events, 1_000)),
        "`conversion`, 5 features": (CAMPAIGNS, campaigns(events)),
    }
    with tempfile.TemporaryDirectory() as folder, any_broker(Path(folder)) as broker:
        if not broker.real:
            raise SystemExit("This needs Apache Kafka. See docs/development.md.")
        print(
            "| Model | Bare loop | Worker | Of bare | With Redis | Refits | Worker MB | Refit MB |"
        )
        print("|---" * 8 + "|")
        for name, (model, data) in cases.items():
            print(f"| {name} | {measure(Path(folder), broker, model, data, events)} |", flush=True)


if __name__ == "__main__":
    main()
