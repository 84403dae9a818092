"""Running one shard of every model: its engine, its commits and its predictions."""

import asyncio
import logging
from collections.abc import Mapping
from typing import Self

import msgspec

from state.shard import Shard
from state.store.dead_letters import DeadLetterStore
from state.store.writer import ShardWriter
from state.versions import Version
from streamer.config.pipeline import Config
from streamer.daemon.publisher import Publisher
from streamer.engine.core import Engine
from streamer.evaluation.events import OnlineScorer
from streamer.monitoring.metrics import Metrics
from streamer.services.servers import ModelStore

log = logging.getLogger(__name__)

_NOTHING_TAKEN = (
    "Model %(model)s has taken none of the records that it has read. If a setting was wrong, "
    "`streamer reset CONFIG %(model)s` reads them again."
)


class ShardRunner:
    """A shard number that this worker owns. Each of its mappings is by model."""

    def __init__(
        self,
        config: Config,
        stores: Mapping[str, ModelStore],
        shards: Mapping[str, Shard],
        writers: Mapping[str, ShardWriter],
        metrics: Metrics,
    ) -> None:
        self._stores, self.shards, self._writers, self._metrics = stores, shards, writers, metrics
        self.engine = Engine(config, shards)
        self.scorers = {name: OnlineScorer(shard) for name, shard in shards.items()}
        self.publishers = {n: Publisher(stores[n], shards[n], writers[n], metrics) for n in shards}

    @classmethod
    async def claim(
        cls,
        config: Config,
        number: int,
        stores: Mapping[str, ModelStore],
        current: Mapping[str, Version],
        metrics: Metrics,
    ) -> Self:
        """Fence off the last owner, and go on from its last commit."""
        shards, writers = {}, {}
        for name, store in stores.items():
            writers[name], stored = await store.shards.claim(number, worker=True)
            shards[name] = await asyncio.to_thread(
                Shard.restored, store.settings, current[name], stored
            )
            if not any(stored.head.seen) and any(at.next for at in stored.head.offsets.values()):
                log.warning(_NOTHING_TAKEN, {"model": name})
        return cls(config, stores, shards, writers, metrics)

    async def adopt(self, current: Mapping[str, Version]) -> None:
        for name, shard in self.shards.items():
            info, parameters = current[name].info, self._stores[name].parameters
            if info != shard.version.info:
                shard.adopt(current[name])
            if info.fit != shard.head.fit:
                shard.install(await parameters.rebuilt(self._writers[name].number, info.fit))

    async def commit(self, dead_letters: DeadLetterStore) -> None:
        """What may be written twice goes first, since a crash after the commit would lose it."""
        tally = self.engine.checkpoint()
        await dead_letters.add([msgspec.json.encode(each) for each in tally.letters if each.models])
        for name, shard in self.shards.items():
            self.scorers[name].renew()
            shard.rebuild_caches(everything=True)
            await self.publishers[name].withdraw()
            with self._metrics.commit_seconds.labels(name).time():
                await self._writers[name].commit(shard)
        self._metrics.count(tally)

    async def publish(self, now: float, *, everything: bool) -> None:
        for name, publisher in self.publishers.items():
            with self._metrics.publish_seconds.labels(name).time():
                await publisher.publish(now, everything=everything)
            await self._writers[name].note_published()
            await publisher.listings.update(wait=everything)

    def stop(self) -> None:
        for publisher in self.publishers.values():
            publisher.listings.stop()
