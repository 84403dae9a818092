"""A seeded run of faults against real servers, compared with one run that had none."""

import asyncio
import json
import random
import signal
import time
from collections import Counter
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import redis

from models.registry import KINDS
from state.export import exported
from state.store.embedded import free_port
from state.versions import Stamp, Version
from streamer.commands.parameters import import_parameters
from tests.support.kafka import LocalBroker
from tests.support.pipeline import Pipeline
from tests.support.proxy import LossyProxy
from tests.support.redis import RedisServer
from tests.support.waiting import wait_for
from tests.support.worlds import (
    EXAMPLES,
    START,
    assert_same_outlook,
    assert_same_sums,
    records,
    sources_of,
    window_sums,
)

_SLIDING = {"window": "1h", "key_ttl": "5m"}
PINNED = {kind: model | _SLIDING for kind, model in EXAMPLES.items()}
MODELS = PINNED | {"learning": PINNED["hawkes"]}
_KEYS = 12
_SECONDS_PER_FAULT = 1_500

# Workers read slowly, so that every fault finds them in the middle of a backlog.
_THROTTLE = """
    import asyncio
    from connectors.kafka import reader
    from streamer import worker

    reader._FETCH_BYTES, worker._ROUND_RECORDS, poll = 4_096, 1, reader.KafkaReader.poll

    async def slowly(self, *arguments):
        await asyncio.sleep(0.05)
        return await poll(self, *arguments)

    reader.KafkaReader.poll = slowly
"""


def run_faults(folder, broker, partitioning, count, seed):
    """Returns how often each fault was made, and the events by model. Raises at any difference."""
    models = {
        name: model
        for name, model in MODELS.items()
        if partitioning == "single" or KINDS[model["kind"]].independent
    }
    topics = {source: {"topic": broker.topic(4)} for source in sources_of(models)}
    topics["posts"]["event_id"] = "n"
    with RedisServer(folder) as server, LossyProxy(server.port) as proxy:
        settings = {"sources": topics, "models": models, "kafka": {"partitioning": partitioning}}
        calm, stormy = (_pipeline(folder, server, broker, settings) for _ in range(2))
        expected = _produce(broker, calm.config, count * _SECONDS_PER_FAULT, seed)
        server.client.save()
        stormy.configure(redis={"url": proxy.url})
        try:
            made = Storm(stormy, broker, server, proxy, seed).rage(count, expected)
        finally:
            stormy.close()
        stormy.catch_up()
        calm.catch_up()  # Only now, or Redis would have expired its predictions.
        compare(calm, stormy, expected)
        return made, expected


def compare(calm, stormy, expected):
    for model, events in expected.items():
        assert stormy.prediction(model)["events_seen"] == events
        ours, theirs = stormy.shards(model), calm.shards(model)
        assert ours.keys() == theirs.keys()
        for number, shard in theirs.items():
            assert shard.head.offsets == ours[number].head.offsets
            assert_same_outlook(shard, ours[number])
            if model in PINNED and any(shard.head.seen):
                assert_same_sums(window_sums(shard), window_sums(ours[number]))
        ours, theirs = stormy.predictions(model), calm.predictions(model)
        assert ours.keys() == theirs.keys() and theirs
        for key, document in theirs.items():
            names = ["events_seen", "as_of", *(["intensity"] if model in PINNED else [])]
            np.testing.assert_allclose(
                *([d[n] for n in names] for d in (document, ours[key])), 1e-5
            )
    assert (
        len({frozenset(p.command("dead-letters").stdout.splitlines()) for p in (calm, stormy)}) == 1
    )


def _pipeline(folder, server, broker, settings):
    made = Pipeline(folder, server, broker, **settings)
    for name, model in made.config.models.items():
        if name in PINNED:
            version = Version(Stamp(), model.model().example())
            (path := folder / "pinned.json").write_bytes(exported(model, version))
            asyncio.run(import_parameters(made.config, name, path, pin=True))
    return made


def _produce(broker, config, seconds, seed):
    """Partition 2 is hours behind and 3 is empty. Some records are aborted, bad or double."""
    rng, counts = random.Random(seed), {}
    producer = broker.producer(**{"transactional.id": config.name, "batch.size": 4_096})
    producer.init_transactions(60)
    for name in filter(PINNED.__contains__, config.models):
        model, rows = config.models[name].model().example(), []
        for partition, start in enumerate([START, START, START - 3 * 3_600]):
            streams = records(
                config, name, model, _KEYS // 3, seconds, seed=seed + partition, start=start
            )
            for source, events in streams.items():
                topic = config.sources[source].topic
                rows += [
                    (topic, partition, v.replace(b'"k', b'"p%dk' % partition)) for *_, v in events
                ]
        counts[name] = sum(json.loads(value).get("total", 1) for *_, value in rows)
        for first in range(0, len(rows), 2_000):
            for aborted in True, False:
                producer.begin_transaction()
                for n, (topic, partition, value) in enumerate(
                    rows[first:][: 20 if aborted else 2_000], first
                ):
                    value = json.dumps(json.loads(value) | {"n": n})
                    extras = [value] * (name == "hawkes" and rng.random() < 0.02)
                    for each in (value, *extras, *["junk"] * (rng.random() < 0.002)):
                        producer.produce(topic, each, partition=partition)
                producer.flush(60)
                producer.abort_transaction(60) if aborted else producer.commit_transaction(60)
    return counts | {"learning": counts["hawkes"]}


class Storm:
    def __init__(self, pipeline, broker, server, proxy, seed):
        self._pipeline, self._broker, self._server, self._proxy = pipeline, broker, server, proxy
        self._rng, self._workers = random.Random(seed), []

    def rage(self, count, expected):
        kinds = [self.kill_owner, self.kill_any, self.join, self.leave, self.freeze_owner]
        kinds += [self.lose_reply, self.restart_redis, self.roll_redis_back, self.fill_redis]
        kinds += [self.make_redis_read_only, self.kill_refit]
        kinds += [self.restart_broker] * isinstance(self._broker, LocalBroker)
        plan = [fault for _ in range(count) for fault in self._rng.sample(kinds, len(kinds))][
            :count
        ]
        self.join()
        self.join()
        for fault in plan:
            self._wait_for_progress()
            time.sleep(self._rng.uniform(0, 0.3))  # Not a wait: it varies where the fault lands.
            fault()
        self._wait_for_progress()
        assert self._seen() < sum(expected.values()), "the backlog ran out before the faults did"
        for worker in self._pipeline.daemons:
            assert "Traceback" not in worker.log, worker.log
        return Counter(fault.__name__ for fault in plan)

    def join(self):
        if len(self._workers) > 2:
            self.leave()
        self._workers.append(self._pipeline.start(hook=_THROTTLE))

    def leave(self):
        if len(self._workers) < 2:
            self.join()
        self._workers.pop(0).wait_until_ready().stop()

    def kill_owner(self):
        self._replace(self._owner())

    def kill_any(self):
        self._replace(self._rng.choice(self._workers))

    def freeze_owner(self):
        if len(self._workers) < 2:
            self.join()
        frozen = self._owner()
        others = [worker for worker in self._workers if worker is not frozen]
        frozen.process.send_signal(signal.SIGSTOP)
        shards = 4 if self._pipeline.config.by_key else 1
        wait_for(lambda: sum(w.metric("streamer_shards") for w in others) == shards, self._logs)
        frozen.process.send_signal(signal.SIGCONT)

    def kill_refit(self):
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(self._owner().process.pid).children():
                child.kill()

    def lose_reply(self):
        self._proxy.lost.clear()
        self._proxy.armed.set()
        assert self._proxy.lost.wait(60)

    def restart_redis(self):
        self._server.client.shutdown(save=True)
        self._server.process.wait()
        self._server.start()

    def roll_redis_back(self):
        self._server.client.save()
        self._wait_for_progress()
        self._server.kill()
        self._server.start()

    def fill_redis(self):
        with self._until_noticed():
            self._server.client.config_set("maxmemory", 1)
        self._server.client.config_set("maxmemory", 0)

    def make_redis_read_only(self):
        with self._until_noticed():
            self._server.client.replicaof("127.0.0.1", free_port())
        self._server.client.replicaof("NO", "ONE")

    def restart_broker(self):
        for worker in self._workers:
            worker.wait_until_ready()  # One that cannot reach Kafka at its start exits.
        self._broker.kill()
        self._broker.start()

    @contextmanager
    def _until_noticed(self):
        owner = self._owner()
        before = owner.metric("streamer_reloads_total", cause="redis")
        yield
        owner.wait_for_metric("streamer_reloads_total", before + 1, cause="redis")

    def _replace(self, worker):
        worker.kill()
        self._workers.remove(worker)
        self.join()

    def _owner(self):
        return wait_for(
            lambda: [w for w in self._workers if w.metric("streamer_shards")], self._logs
        )[0]

    def _seen(self):
        documents = map(self._pipeline.prediction, self._pipeline.settings["models"])
        return sum(document["events_seen"] for document in documents if document)

    def _wait_for_progress(self):
        def moved():
            assert all(worker.process.poll() is None for worker in self._workers), self._logs()
            with suppress(redis.ConnectionError):
                return self._seen() > before

        for worker in self._workers:
            worker.wait_for_log("Serving")  # One that cannot reach Redis at its start exits.
        before = self._seen()
        wait_for(moved, self._logs, 120)

    def _logs(self):
        return "progress:\n" + "\n".join(worker.log[-2_500:] for worker in self._workers)
