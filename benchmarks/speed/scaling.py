"""The same work shared among 1, 2 and 4 workers, and among as many on Dask."""

import site
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.rows import Row
from benchmarks.speed.bench import Bench, cpu_s, peak_mb, rehearse_refit
from benchmarks.speed.loads import PARTITIONS, POSTS, every_pair, posts
from tests.support.dask import DaskCluster
from tests.support.pipeline import Pipeline
from tests.support.waiting import wait_for

COUNTS = 1, 2, 4
EVENTS, KEYS, WINDOW_EVENTS = 3_000_000, 200_000, 2_000_000

_APART = {"refits": {"service": True}}


def workers(bench: Bench) -> Iterator[Row]:
    with bench.pipeline(POSTS, bench.filled(every_pair(KEYS // 10, 5, 20, EVENTS // 10))) as made:
        made.catch_up()
        made.command("export", "m", "m.json")
    found = [_shared(bench, count) for count in COUNTS]
    for count, (worker_s, redis_s, held_mb) in zip(COUNTS, found, strict=True):
        name, growth = f"Workers: {count}", (worker_s + redis_s) / sum(found[0][:2]) - 1
        each = f"{worker_s / EVENTS * 1e6:.2f} + {redis_s / EVENTS * 1e6:.2f}"
        verdict = (f"{growth:+.0%}", "+15%", growth <= 0.15) if count > 1 else ()
        yield Row(name, "µs an event, all workers + Redis", each, *verdict)
        yield _share(name, "MB beyond idle, fullest worker", held_mb, found[0][2], count)


def _shared(bench: Bench, count: int) -> tuple[float, float, float]:
    """The backlog is one transaction, so that it appears at once when all have their shards."""
    with bench.pipeline(POSTS, {"posts": (topic := bench.broker.topic(PARTITIONS))}) as made:
        made.configure(kafka={"partitioning": "by-key"}, **_APART)
        made.command("import", "m", "m.json", "--pin")
        options = {"transactional.id": topic, "transaction.timeout.ms": 600_000}
        producer = bench.broker.producer(**options, **{"queue.buffering.max.messages": 0})
        producer.init_transactions(60)
        producer.begin_transaction()
        for key, value in every_pair(KEYS, 5, 20, EVENTS)["posts"]:
            producer.produce(topic, value, key)
        producer.flush(120)
        daemons = [made.start() for _ in range(count)]
        wait_for(
            lambda: all(d.metric("streamer_shards") == PARTITIONS / count for d in daemons),
            "equal shares",
        )
        processes = [psutil.Process(each.process.pid) for each in (*daemons, made.redis)]
        before = [(cpu_s(each), each.memory_info().rss) for each in processes]
        producer.commit_transaction(60)
        made.wait_for_events("m", EVENTS, timeout_s=900)
        wait_for(lambda: made.redis.client.dbsize() > KEYS, "every key's prediction", 300)
        *spent, redis_s = (cpu_s(p) - was for p, (was, _) in zip(processes, before, strict=True))
        held = (
            p.memory_info().rss - was for p, (_, was) in zip(processes[:-1], before, strict=False)
        )
        return sum(spent), redis_s, max(held) / 1e6


def on_dask(bench: Bench) -> Iterator[Row]:
    model = POSTS | {"max_window_events": WINDOW_EVENTS, "window": "6h"}
    with bench.pipeline(model, bench.filled(posts(WINDOW_EVENTS, 20))) as made:
        made.configure(**_APART)
        daemon = made.start()
        made.wait_for_events("m", WINDOW_EVENTS, timeout_s=900)
        daemon.stop()
        made.command("refit", "m")
        made.command("export", "m", "start.json")
        alone_s = _refitted(made, [])
        yield Row("Refit in one process", "CPU seconds", f"{alone_s:.1f}")
        found = [_spread(bench, made, count) for count in COUNTS]
    for count, (spent_s, held_mb) in zip(COUNTS, found, strict=True):
        name, growth = f"Dask workers: {count}", spent_s / found[0][0] - 1
        verdict = (f"{growth:+.0%}", "+15%", growth <= 0.15) if count > 1 else ()
        yield Row(name, "CPU seconds of a refit, in all", f"{spent_s:.1f}", *verdict)
        yield _share(name, "peak MB beyond idle, fullest worker", held_mb, found[0][1], count)


def _spread(bench: Bench, made: Pipeline, count: int) -> tuple[float, float]:
    with DaskCluster(bench.folder, count) as dask:
        made.configure(refits={"dask": dask.address})
        with dask.client() as client:
            client.run(site.addsitedir, str(Path.cwd()))
            client.run(rehearse_refit, made.config.models["m"])
        idle_mb = [peak_mb(worker.pid) for worker in dask.workers]
        spent_s = _refitted(made, [psutil.Process(p.pid) for p in (dask.scheduler, *dask.workers)])
        return spent_s, max(
            peak_mb(w.pid) - mb for w, mb in zip(dask.workers, idle_mb, strict=True)
        )


def _refitted(made: Pipeline, helpers: list[psutil.Process]) -> float:
    """From the same parameters each time."""
    made.command("import", "m", "start.json")
    rehearse_refit(made.config.models["m"])
    before = time.process_time() + sum(map(cpu_s, helpers))
    made.command("refit", "m")
    return time.process_time() + sum(map(cpu_s, helpers)) - before


def _share(name: str, measure: str, held_mb: float, alone_mb: float, count: int) -> Row:
    share = held_mb / alone_mb
    verdict = (f"{share:.0%}", f"about {1 / count:.0%}", share <= 1.25 / count) if count > 1 else ()
    return Row(name, measure, f"{held_mb:,.0f}", *verdict)
