"""The main loop: read, advance, and every so often commit and publish."""

import asyncio
import logging
import time
from collections.abc import Collection

from redis.exceptions import AuthenticationError, NoPermissionError

from connectors.errors import UnavailableError
from connectors.records import Partition
from state.errors import RefusedError
from state.store.connection import REDIS_ERRORS, Store
from streamer.config.pipeline import Config
from streamer.daemon.feeds import Feeds
from streamer.daemon.holdings import Holdings
from streamer.daemon.learner import Learner
from streamer.errors import RunError
from streamer.monitoring.health import Health
from streamer.monitoring.metrics import Metrics

log = logging.getLogger(__name__)

_POLL_S = 0.1
_ROUND_RECORDS = 20_000
_RETRY_S = 1.0
_REPEAT_WARNING_S = 60.0
_BACKLOG_RECORDS = 20_000
_BACKLOG_PATIENCE = 8
"""With a backlog, read for this many times as long as committing and publishing took."""
_LONG_ROUND_S = 10.0
"""Beyond this, for half as many times."""
_LARGEST_COMMIT_BYTES = 96 << 20
"""Of changed rows. Redis answers no one during a commit, and with errors after five seconds."""


class Worker:
    def __init__(
        self,
        config: Config,
        store: Store,
        feeds: Feeds,
        learners: Collection[Learner],
        metrics: Metrics,
        health: Health,
    ) -> None:
        self._config, self._store, self._feeds = config, store, feeds
        self._learners, self._metrics, self._health = learners, metrics, health
        stores = {learner.store.name: learner.store for learner in learners}
        self._holdings = Holdings(config, store, stores, feeds, metrics)
        self.status = self._holdings.status
        self._synced_at, self._sync_took_s = 0.0, 0.0
        self._trouble, self._warned_at = "", 0.0

    def leads(self) -> bool:
        """It owns the first shard, and so does what only one worker may."""
        return 0 in self._holdings.numbers

    async def run(self, stop: asyncio.Event, *, until_idle: bool) -> None:
        while not stop.is_set():
            try:
                if await self._turn(until_idle=until_idle):
                    return
            except (AuthenticationError, NoPermissionError):
                raise
            except (RefusedError, *REDIS_ERRORS, UnavailableError) as error:
                await self._recover(error)
            if until_idle and not self._health.alive:
                raise RunError(f"Giving up, because {self._trouble}.")
        try:
            await self._sync()
        except RefusedError as error:
            log.info("The last commit was not needed: %s.", error)

    async def _turn(self, *, until_idle: bool) -> bool:
        """Returns whether `until_idle` is done."""
        holdings = self._holdings
        await holdings.follow_assignment()
        caught_up = await self._read(follow_clock=not until_idle)
        finishing = until_idle and caught_up and holdings.complete and bool(holdings.engines)
        for engine in holdings.engines if finishing else ():
            engine.advance((), time.time(), final=True)
        if self._sync_is_due():
            await holdings.adopt()
            # Go on reading while caches are rebuilt for the new parameters.
            if not any(engine.recalling for engine in holdings.engines):
                await self._sync()
                stall_s = self._config.stall_timeout
                if finishing and all([await each.is_idle(stall_s) for each in self._learners]):
                    await holdings.adopt()
                    await self._sync(everything=True)
                    return True
        elif holdings.largest_change_bytes > _LARGEST_COMMIT_BYTES:
            await holdings.commit()
            self._wake_learners()
        if self._feeds.silent:
            self._warn(f"Kafka at {self._config.kafka.bootstrap_servers} is not answering")
        else:
            rebalancing = self._health.ready and not self._feeds.joined
            self._health.progressed(ready=holdings.complete or rebalancing)
        return False

    async def _read(self, *, follow_clock: bool) -> bool:
        """Returns whether every source is caught up."""
        engines = self._holdings.engines
        paused = {p for engine in engines for p in engine.ahead(self._unread())}
        busy = any(engine.recalling for engine in engines)
        wait_s, read = 0.0 if busy else self._wait_s(), 0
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

    async def _sync(self, *, everything: bool = False) -> None:
        started = time.monotonic()
        await self._holdings.commit()
        await self._holdings.publish(everything=everything)
        self._wake_learners()
        self._synced_at, self._sync_took_s = started, time.monotonic() - started

    def _wake_learners(self) -> None:
        for learner in self._learners if self._holdings.engines else ():
            learner.wake()

    def _sync_is_due(self) -> bool:
        """From start to start. Reading gets at least as much time as committing and publishing."""
        took_s, behind = self._sync_took_s, sum(lag or 0 for lag in self._feeds.lags().values())
        patient_s = min(
            _BACKLOG_PATIENCE * took_s, max(_LONG_ROUND_S, _BACKLOG_PATIENCE * took_s / 2)
        )
        reading_s = patient_s if behind > _BACKLOG_RECORDS else took_s
        wait_s = max(self._config.commit_every, took_s + reading_s)
        return time.monotonic() - self._synced_at >= wait_s

    def _wait_s(self) -> float:
        """For records, but not past the next commit."""
        left_s = self._synced_at + self._config.commit_every - time.monotonic()
        return min(_POLL_S, left_s if left_s > 0 else self._config.commit_every)

    def _unread(self) -> set[Partition]:
        return {partition for partition, lag in self._feeds.lags().items() if lag != 0}

    async def _recover(self, error: Exception) -> None:
        """Whether a failed write was made is unknown, so only what Redis holds can be trusted."""
        if isinstance(error, RefusedError):
            if error.by_worker and self._feeds.group is None:
                raise RunError(
                    f"Stopping, because {error}. Only one worker can read files or warm a model."
                )
            cause, trouble = "refused", str(error)
        elif isinstance(error, UnavailableError):
            cause, trouble = error.server, str(error)
        else:
            cause, trouble = "redis", f"Redis at {self._store.address.server} failed ({error})"
            await self._store.reconnect()
        self._warn(trouble)
        self._metrics.reloads.labels(cause).inc()
        self._health.ready, self._sync_took_s = False, 0.0
        await self._holdings.drop()
        # Also gives the group time to tell us if the shards have moved.
        await asyncio.sleep(_RETRY_S)

    def _warn(self, trouble: str) -> None:
        if trouble != self._trouble or time.monotonic() - self._warned_at > _REPEAT_WARNING_S:
            self._trouble, self._warned_at = trouble, time.monotonic()
            log.warning("%(cause)s. Trying again.", {"cause": trouble[0].upper() + trouble[1:]})
