"""A shard that this worker owns: its engine, and the steps that make its work last."""

import asyncio
import logging
from collections.abc import Mapping

import msgspec

from state.shard import Shard
from state.store.dead_letters import DeadLetterStore
from state.store.writer import ShardWriter
from state.versions import Version
from state.window.history import Snapshot
from streamer.config.pipeline import Config
from streamer.daemon.listings import Listings
from streamer.daemon.publisher import Publisher
from streamer.engine.core import Engine
from streamer.engine.tally import Tally
from streamer.evaluation.events import OnlineScorer
from streamer.monitoring.metrics import Metrics
from streamer.services.servers import ModelStore

log = logging.getLogger(__name__)

_NOTHING_TAKEN = (
    "Model %(model)s has taken none of the records that it has read. If a setting was wrong, "
    "`streamer reset CONFIG %(model)s` reads them again."
)


def restored(store: ModelStore, version: Version, snapshot: Snapshot | None) -> Shard:
    if snapshot is None:
        return Shard.new(store.settings, version)
    shard = Shard(store.settings, version, snapshot.tables, snapshot.head)
    shard.recall(everything=True)
    return shard


class Owned:
    """One model's part of the shard."""

    def __init__(
        self, store: ModelStore, shard: Shard, claim: ShardWriter, metrics: Metrics
    ) -> None:
        self.store, self.shard, self.claim = store, shard, claim
        self.publisher = Publisher(store, shard, claim, metrics)
        self.listings = Listings(store, shard)
        self.examiner = OnlineScorer(shard)
        self.feed_document: bytes | None = None

    async def adopt(self, version: Version) -> None:
        if version.info != self.shard.version.info:
            self.shard.adopt(version)
        if version.info.fit != self.shard.head.fit:
            self.shard.install(
                await self.store.parameters.rebuilt(self.claim.number, version.info.fit)
            )


class ShardRunner:
    def __init__(self, config: Config, models: Mapping[str, Owned], metrics: Metrics) -> None:
        self.models, self._metrics = models, metrics
        self.engine = Engine(config, {name: owned.shard for name, owned in models.items()})

    @classmethod
    async def claim(
        cls,
        config: Config,
        number: int,
        stores: Mapping[str, ModelStore],
        versions: Mapping[str, Version],
        metrics: Metrics,
    ) -> "ShardRunner":
        models = {}
        for name, store in stores.items():
            claim, snapshot = await store.shards.claim(number, worker=True)
            shard = await asyncio.to_thread(restored, store, versions[name], snapshot)
            if not any(shard.head.seen) and any(at.next for at in shard.head.offsets.values()):
                log.warning(_NOTHING_TAKEN, {"model": name})
            models[name] = Owned(store, shard, claim, metrics)
        return cls(config, models, metrics)

    async def commit(self, dead_letters: DeadLetterStore) -> Tally:
        """What may be written twice goes first, since a crash after the commit would lose it."""
        tally = self.engine.checkpoint()
        await dead_letters.add([msgspec.json.encode(each) for each in tally.letters if each.models])
        for owned in self.models.values():
            owned.examiner.renew()
            owned.shard.recall(everything=True)
            await owned.publisher.withdraw()
            with self._metrics.commit_seconds.labels(owned.store.name).time():
                await owned.claim.commit(owned.shard, owned.shard.summary())
        return tally

    async def publish(self, now: float, *, everything: bool) -> None:
        for owned in self.models.values():
            with self._metrics.publish_seconds.labels(owned.store.name).time():
                await owned.publisher.publish(now, everything=everything)
            await owned.claim.note_published()
            await owned.listings.update(wait=everything)

    def give_up(self) -> None:
        for owned in self.models.values():
            owned.listings.stop()
