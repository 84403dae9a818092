"""Faults made to workers and servers, one after another, while a backlog is being read."""

import random
import signal
import time
from collections import Counter
from contextlib import contextmanager, suppress

import psutil

from tests.support.kafka import LocalBroker
from tests.support.ports import unused_port
from tests.support.proxy import LossyProxy
from tests.support.redis import RedisServer
from tests.support.topologies import OUTAGES, Cluster, Watched
from tests.support.waiting import wait_for

# Workers read slowly, so that every fault finds them in the middle of a backlog.
THROTTLE = """
    import asyncio
    from connectors.kafka import reader
    from streamer.daemon import worker

    reader._FETCH_BYTES, worker._ROUND_RECORDS, poll = 4_096, 1, reader.KafkaReader.poll

    async def slowly(self, *arguments):
        await asyncio.sleep(0.05)
        return await poll(self, *arguments)

    reader.KafkaReader.poll = slowly
"""


class Storm:
    """A subclass brings a Redis, and the faults that suit it."""

    keeps_letters = True

    def __init__(self, pipeline, broker, server, seed):
        self._pipeline, self._broker, self._server = pipeline, broker, server
        self._rng, self._workers = random.Random(seed), []

    def rage(self, count, expected):
        kinds = [self.kill_owner, self.kill_any, self.join, self.leave, self.freeze_owner]
        kinds += [self.kill_refit, *[self.restart_broker] * isinstance(self._broker, LocalBroker)]
        # However short the run, Redis's faults are in it.
        rounds = (
            [*self._shuffled(self.faults_of_redis), *self._shuffled(kinds)] for _ in range(count)
        )
        plan = self._shuffled([fault for faults in rounds for fault in faults][:count])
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
        self._workers.append(self._pipeline.start(hook=THROTTLE))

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

    def _lose_reply(self, proxy):
        proxy.lost.clear()
        proxy.armed.set()
        assert proxy.lost.wait(60)

    def _fill(self, *nodes):
        with self._until_noticed():
            for node in nodes:
                node.client.config_set("maxmemory", 1)
        for node in nodes:
            node.client.config_set("maxmemory", 0)

    def _shuffled(self, faults):
        return self._rng.sample(faults, len(faults))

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
            with suppress(*OUTAGES):
                return self._seen() > before

        for worker in self._workers:
            worker.wait_for_log("Serving")  # One that cannot reach Redis at its start exits.
        before = self._seen()
        wait_for(moved, self._logs, 120)

    def _logs(self):
        return "progress:\n" + "\n".join(worker.log[-2_500:] for worker in self._workers)


class OnOneServer(Storm):
    server = RedisServer

    @property
    def faults_of_redis(self):
        restarts = [self.restart_redis, self.roll_redis_back]
        return [self.lose_reply, *restarts, self.fill_redis, self.make_redis_read_only]

    def rage(self, count, expected):
        self._server.client.save()
        with LossyProxy(self._server.port) as self._proxy:
            self._pipeline.configure(redis={"url": self._proxy.url})
            made = super().rage(count, expected)
        self._pipeline.configure(redis=self._server.settings)
        return made

    def lose_reply(self):
        self._lose_reply(self._proxy)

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
        self._fill(self._server)

    def make_redis_read_only(self):
        with self._until_noticed():
            self._server.client.replicaof("127.0.0.1", unused_port())
        self._server.client.replicaof("NO", "ONE")


class UnderSentinels(Storm):
    server = Watched

    @property
    def faults_of_redis(self):
        return [self.kill_primary]

    def kill_primary(self):
        """That of a shard, once it has commits that its replica lacks."""
        self._kill(self._server.primary_of(self._head))

    @property
    def _head(self):
        return f"{self._pipeline.name}:shard:{{{self._pipeline.name}:hawkes:0}}:head"

    def _kill(self, primary):
        with self._server.failing_over(primary):
            for _ in range(3):
                self._wait_for_progress()


class OnACluster(UnderSentinels):
    server, keeps_letters = Cluster, False

    @property
    def faults_of_redis(self):
        kills = [self.kill_primary, self.kill_another_primary]
        return [*kills, self.move_slots, self.lose_reply, self.fill_redis]

    def kill_another_primary(self):
        spared = self._server.primary_of(self._head)
        self._kill(self._rng.choice([p for p in self._server.primaries if p is not spared]))

    def move_slots(self):
        predictions = self._server.client.scan_iter(f"{self._pipeline.name}:prediction:hawkes*")
        for key in self._head, *sorted(predictions)[:3]:
            self._server.move_slot(key)

    def lose_reply(self):
        node = self._server.nodes.index(self._server.primary_of(self._head))
        self._lose_reply(self._server.proxies[node])

    def fill_redis(self):
        self._fill(*self._server.primaries)


STORMS = {"one": OnOneServer, "sentinel": UnderSentinels, "cluster": OnACluster}
