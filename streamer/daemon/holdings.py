"""The shards that this worker owns: taking them over, committing them and letting them go."""

import asyncio
import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

from connectors.errors import UnavailableError
from connectors.records import Partition
from state.store.connection import Store
from state.store.dead_letters import DeadLetterStore
from state.versions import Version, VersionHistory
from streamer.config.pipeline import Config
from streamer.daemon.continuity import Continuity
from streamer.daemon.feeds import Feeds
from streamer.daemon.runner import ShardRunner
from streamer.engine.core import Engine
from streamer.monitoring.metrics import Metrics
from streamer.monitoring.status import Held, Status
from streamer.output.documents import feed_document
from streamer.services.servers import ModelStore

log = logging.getLogger(__name__)


class Holdings:
    def __init__(
        self,
        config: Config,
        store: Store,
        stores: Mapping[str, ModelStore],
        feeds: Feeds,
        metrics: Metrics,
    ) -> None:
        self._config, self._stores, self._feeds, self._metrics = config, stores, feeds, metrics
        self._continuity = Continuity(config, store, feeds, metrics)
        self._dead_letters = DeadLetterStore(store, config.dead_letters.keep)
        self._store, self._era = store, 0
        self._versions: dict[str, Version] = {}
        self._ledgers: dict[str, VersionHistory] = {}
        self._owned: dict[int, ShardRunner] = {}

    @property
    def engines(self) -> list[Engine]:
        return [ownership.engine for ownership in self._owned.values()]

    @property
    def numbers(self) -> Collection[int]:
        return self._owned.keys()

    def status(self) -> Status:
        if not self._owned:
            return Status()
        lags = dict.fromkeys(self._config.used_sources, 0)
        for partition, lag in self._feeds.lags().items():
            for source in self._config.sources_of(partition.stream):
                lags[source] += lag or 0
        models = {}
        for name in self._stores:
            owned = {number: each.models[name] for number, each in self._owned.items()}
            models[name] = Held(
                [each.shard for each in owned.values()],
                [each.examiner for each in owned.values()],
                self._ledgers[name],
                owned[0].feed_document if 0 in owned else None,
            )
        return Status(len(self._owned), lags, models)

    @property
    def largest_change_bytes(self) -> int:
        shards = (shard for engine in self.engines for shard in engine.shards.values())
        return max((shard.changed_bytes for shard in shards), default=0)

    @property
    def complete(self) -> bool:
        """They are the ones that the group has assigned."""
        held = {number: ownership.engine.partitions for number, ownership in self._owned.items()}
        return self._feeds.joined and held == self._feeds.shards

    async def follow_assignment(self) -> None:
        await self._continuity.check_eviction()
        if self.complete or not self._feeds.joined:
            return
        wanted = self._feeds.shards
        # Claiming fences the last owner, which a worker that cannot reach Kafka must not do.
        topics = await self._feeds.describe_topics()
        if not await self._continuity.may_claim(frozenset().union(*wanted.values())):
            return
        for number, ownership in list(self._owned.items()):
            # The next owner reads again what was not committed.
            if not ownership.engine.partitions <= wanted.get(number, frozenset()):
                self._owned.pop(number).give_up()
                log.info("Gave up shard %(shard)d.", {"shard": number})
        await self._load_versions()
        fresh: set[Partition] = set()
        for number, partitions in sorted(wanted.items()):
            if number not in self._owned:
                self._owned[number] = await ShardRunner.claim(
                    self._config, number, self._stores, self._versions, self._metrics
                )
                log.info("Took over shard %(shard)d.", {"shard": number})
            engine = self._owned[number].engine
            self._continuity.check_topics(topics, engine.shards.values())
            self._continuity.check_history(partitions, engine.shards)
            fresh |= partitions - engine.partitions
            engine.open(partitions)
        await self._feeds.read_for(self.engines, fresh)

    async def drop(self) -> None:
        while self._owned:
            self._owned.popitem()[1].give_up()
        self._versions.clear()
        await self._feeds.read_for([], ())

    async def adopt(self) -> None:
        await self._load_versions()
        for ownership in self._owned.values():
            for name, owned in ownership.models.items():
                await owned.adopt(self._versions[name])

    async def commit(self) -> None:
        if self._feeds.has_news:
            with suppress(UnavailableError):
                topics = await self._feeds.describe_topics()
                for engine in self.engines:
                    self._continuity.check_topics(topics, engine.shards.values())
        for ownership in self._owned.values():
            self._metrics.count(await ownership.commit(self._dead_letters))
        if self._owned:
            self._feeds.copy_offsets(self.engines)

    async def publish(self, *, everything: bool = False) -> None:
        """Right after a commit. `everything` brings even keys that are barely stale up to date."""
        last, self._era = self._era, await self._store.era() if self._owned else self._era
        for ownership in self._owned.values():
            for owned in ownership.models.values() if last != self._era else ():
                owned.shard.roster.changed[:] = True
            await ownership.publish(time.time(), everything=everything)
        if self._owned:
            await self._publish_feeds()

    async def _load_versions(self) -> None:
        for name, store in self._stores.items():
            known, history = self._versions.get(name), await store.parameters.versions()
            self._ledgers[name] = history
            if known is None or known.info != history.current:
                _, version = await store.parameters.current()
                await asyncio.to_thread(version.model.prepare)
                self._versions[name] = version

    async def _publish_feeds(self) -> None:
        for name, store in self._stores.items():
            standings = list((await store.shards.standings()).values())
            owned = self._owned[min(self._owned)].models[name]
            own = owned.shard
            if standings and own.can_predict and all(standing.summary for standing in standings):
                commit, owned.feed_document = feed_document(name, standings, time.time(), own)
                await store.predictions.put_feed(owned.claim, commit, owned.feed_document)
