"""The main loop: read, advance, and every so often commit and publish."""

import asyncio
import logging
import time
from collections.abc import Mapping

from redis.exceptions import RedisError

from connectors.records import Partition
from state.errors import RefusedError
from state.store.connection import Store
from state.store.dead_letters import DeadLetterStore
from state.versions import Version
from streamer.config import Config
from streamer.documents import feed_document
from streamer.engine.tally import Tally
from streamer.errors import RunError
from streamer.feeds import Feeds
from streamer.health import Health
from streamer.learning.learner import Learner
from streamer.metrics import Metrics
from streamer.ownership import Ownership

log = logging.getLogger(__name__)

_POLL_S = 0.1
_ROUND_RECORDS = 20_000
_RETRY_S = 1.0
_BACKLOG_RECORDS = 20_000
_BACKLOG_PATIENCE = 8
"""With a backlog, read for this many times as long as committing and publishing took."""
_LONGEST_ROUND_S = 10.0


class Worker:
    def __init__(
        self,
        config: Config,
        store: Store,
        feeds: Feeds,
        learners: Mapping[str, Learner],
        metrics: Metrics,
        health: Health,
    ) -> None:
        self._config, self._feeds, self._learners = config, feeds, learners
        self._metrics, self._health, self._server = metrics, health, store.address.server
        self._stores = {name: learner.store for name, learner in learners.items()}
        self._dead_letters = DeadLetterStore(store, config.dead_letters.keep)
        self._versions: dict[str, Version] = {}
        self._owned: dict[int, Ownership] = {}
        self._synced_at, self._sync_took_s = 0.0, 0.0
        self._reported: set[tuple[str, str]] = set()
        self._copying: asyncio.Task[None] | None = None

    async def run(self, stop: asyncio.Event, *, until_idle: bool) -> None:
        while not stop.is_set():
            try:
                await self._follow_assignment()
                idle = await self._read(follow_clock=not until_idle)
                if until_idle and idle and self._owned:
                    if await self._finish():
                        break
                elif self._sync_is_due():
                    await self._adopt()
                    # Go on reading while caches are rebuilt for the new parameters.
                    if not any(ownership.engine.recalling for ownership in self._owned.values()):
                        await self._sync()
                self._health.progressed(ready=self._feeds.joined)
            except (RefusedError, RedisError) as error:
                await self._drop_shards(error)
        await self._sync()
        if self._copying:
            await asyncio.wait([self._copying], timeout=_RETRY_S)
            self._copying.cancel()

    async def _follow_assignment(self) -> None:
        wanted = self._feeds.shards
        if {number: o.engine.partitions for number, o in self._owned.items()} == wanted:
            return
        for number, ownership in list(self._owned.items()):
            # The next owner reads again what was not committed.
            if not ownership.engine.partitions <= wanted.get(number, frozenset()):
                del self._owned[number]
                log.info("Gave up shard %d.", number)
        await self._load_versions()
        fresh: set[Partition] = set()
        for number, partitions in sorted(wanted.items()):
            if number not in self._owned:
                self._owned[number] = await Ownership.claim(
                    self._config, number, self._stores, self._versions, self._metrics
                )
                log.info("Took over shard %d.", number)
            fresh |= partitions - self._owned[number].engine.partitions
            self._owned[number].engine.open(partitions)
        await self._feeds.read_for([o.engine for o in self._owned.values()], fresh)

    async def _read(self, *, follow_clock: bool) -> bool:
        """Returns whether every source is caught up."""
        engines = [ownership.engine for ownership in self._owned.values()]
        paused = {p for engine in engines for p in engine.ahead(self._unread())}
        busy = any(engine.recalling for engine in engines)
        wait_s, read = 0.0 if busy else min(_POLL_S, self._config.commit_every), 0
        while read < _ROUND_RECORDS and (batches := await self._feeds.poll(paused, wait_s)):
            wait_s, read = 0.0, read + sum(len(records.values) + 1 for records in batches)
            for records in batches:
                engine = next(e for e in engines if records.partition in e.partitions)
                engine.offer(records, time.time())
        unread, now = self._unread(), time.time()
        for engine in engines:
            engine.advance(unread, now)
            if follow_clock and self._sync_is_due():
                engine.follow_clock(unread, now)
        return not unread

    async def _finish(self) -> bool:
        """Returns whether all is done. If not, a refit is still due or running."""
        for ownership in self._owned.values():
            ownership.engine.advance((), time.time(), final=True)
        if self._sync_is_due():
            await self._adopt()
            await self._sync()
            if all([await learner.is_idle() for learner in self._learners.values()]):
                await self._adopt()
                await self._sync(everything=True)
                return True
        return False

    async def _adopt(self) -> None:
        await self._load_versions()
        for ownership in self._owned.values():
            for name, owned in ownership.models.items():
                await owned.adopt(self._versions[name])

    async def _sync(self, *, everything: bool = False) -> None:
        started = time.monotonic()
        for ownership in self._owned.values():
            self._account(await ownership.commit(self._dead_letters))
            await ownership.publish(time.time(), everything=everything)
        if self._owned:
            await self._publish_feeds()
            self._copy_offsets()
        self._measure()
        self._synced_at = time.monotonic()
        self._sync_took_s = self._synced_at - started

    def _sync_is_due(self) -> bool:
        wait_s = self._config.commit_every
        if sum(lag or 0 for lag in self._feeds.lags().values()) > _BACKLOG_RECORDS:
            wait_s = max(wait_s, min(_BACKLOG_PATIENCE * self._sync_took_s, _LONGEST_ROUND_S))
        return time.monotonic() - self._synced_at >= wait_s

    def _unread(self) -> set[Partition]:
        return {partition for partition, lag in self._feeds.lags().items() if lag != 0}

    async def _load_versions(self) -> None:
        for name, store in self._stores.items():
            known = self._versions.get(name)
            if known is None or known.stamp != (await store.parameters.ledger()).current:
                _, version = await store.parameters.current()
                await asyncio.to_thread(version.model.prepare)
                self._versions[name] = version

    async def _publish_feeds(self) -> None:
        for name, store in self._stores.items():
            standings = list((await store.shards.standings()).values())
            own = next(iter(self._owned.values())).models[name].shard
            if standings and own.can_predict:
                document = feed_document(name, self._versions[name], standings, time.time(), own)
                await store.predictions.put_feed(*document)
            self._learners[name].wake()

    def _copy_offsets(self) -> None:
        """In the background, so that a slow broker holds nothing up."""
        if self._copying is None or self._copying.done():
            engines = [ownership.engine for ownership in self._owned.values()]
            resume = {p: engine.resume_offsets(p) for engine in engines for p in engine.partitions}
            offsets = {
                p: min(at or 0 for at in each) for p, each in resume.items() if None not in each
            }
            self._copying = asyncio.create_task(self._feeds.copy_offsets(offsets))

    async def _drop_shards(self, error: Exception) -> None:
        """Whether a failed write was made is unknown, so only what Redis holds can be trusted."""
        refused = isinstance(error, RefusedError)
        if refused and self._feeds.group is None:
            raise RunError(f"Stopping, because {error}. Files can be read by one worker only.")
        cause = str(error) if refused else f"Redis at {self._server} failed ({error})"
        log.warning("Reading state again, because %s.", cause)
        self._metrics.reloads.labels("refused" if refused else "redis").inc()
        self._owned.clear()
        self._versions.clear()
        self._health.ready = False
        self._measure()
        await self._feeds.read_for([], ())
        # Also gives the group time to tell us if the shards have moved.
        await asyncio.sleep(_RETRY_S)

    def _account(self, tally: Tally) -> None:
        self._metrics.count(tally)
        for letter in tally.letters:
            if (letter.source, letter.reason) not in self._reported:
                self._reported.add((letter.source, letter.reason))
                log.warning(
                    "Refused a record of source %s (%s): %r. See `streamer dead-letters`.",
                    letter.source,
                    letter.reason,
                    letter.detail,
                )

    def _measure(self) -> None:
        metrics, lags = self._metrics, self._feeds.lags()
        metrics.shards.set(len(self._owned))
        for source in self._config.used_sources:
            stream = self._config.stream_of(source)
            metrics.lag.labels(source).set(
                sum(n or 0 for p, n in lags.items() if p.stream == stream)
            )
        metrics.clock.clear()
        for name in self._stores:
            shards = [ownership.models[name].shard for ownership in self._owned.values()]
            metrics.keys.labels(name).set(sum(len(shard.live.keys) for shard in shards))
            if clocks := [shard.head.clock for shard in shards if any(shard.head.seen)]:
                metrics.clock.labels(name).set(min(clocks))
        for name, version in self._versions.items():
            metrics.version.labels(name).set(version.stamp.version)
