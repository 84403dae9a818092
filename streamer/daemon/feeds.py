"""All sources as one: which shards are ours, and the next records for them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import numpy as np

from connectors.errors import SourceError
from connectors.files.reader import FileReader
from connectors.formats.translator import Translator
from connectors.kafka.client import running
from connectors.kafka.membership import Membership
from connectors.kafka.reader import KafkaReader
from connectors.kafka.topics import Topic, Topics
from connectors.records import Partition, Records
from streamer.config.pipeline import Config
from streamer.engine.core import Engine
from streamer.services.rekeyed import create_rekeyed
from streamer.services.servers import kafka_cluster, translators

log = logging.getLogger(__name__)

_LAST_COPY_S = 5.0


@dataclass(frozen=True)
class _Kafka:
    translators: dict[str, Translator]
    """By topic."""
    topics: Topics
    reader: KafkaReader
    group: Membership | None
    starts: Mapping[Partition, int]
    """With no group: every partition, and where one that has never been read starts."""


class Feeds:
    def __init__(
        self, config: Config, files: Collection[FileReader], kafka: _Kafka | None, skips_lost: bool
    ) -> None:
        self.skips_lost = skips_lost
        self.awaited: dict[str, list[int] | None] = {}
        """By re-keyed topic: where its partitions are known to end, if its source is caught up."""
        self.group = kafka.group if kafka else None
        self._reader = kafka.reader if kafka else None
        self.has_news = False
        """Records have come from a topic since the topics were last described."""
        self._kafka, self._files = kafka, {file.partition: file for file in files}
        self._starts = kafka.starts if kafka else {}
        self._all_shards: dict[int, frozenset[Partition]] = {}
        for partition in (*self._files, *self._starts):
            number = partition.number * config.by_key
            self._all_shards[number] = self._all_shards.get(number, frozenset()) | {partition}
        self._reading: set[Partition] = set()
        self._copying: asyncio.Task[None] | None = None
        self._uncopied: dict[Partition, int] = {}

    @property
    def silent(self) -> bool:
        return bool(self._reader and self._reader.silent)

    @property
    def joined(self) -> bool:
        return self.group is None or self.group.joined

    @property
    def shards(self) -> dict[int, frozenset[Partition]]:
        """The partitions of each shard that is ours. In a group, files go with shard zero."""
        if self.group is None:
            return self._all_shards
        return {n: own | self._all_shards.get(n, set()) for n, own in self.group.shards.items()}

    async def read_for(self, engines: Collection[Engine], fresh: Collection[Partition]) -> None:
        """Read the partitions of `engines` from now on, seeking in those that are `fresh`."""
        offsets: dict[Partition, list[int | None]] = {}
        for engine in engines:
            for partition in engine.partitions:
                self._skip_to_start(engine, partition)
                wanted = engine.resume_offsets(partition) if partition in fresh else []
                if partition not in self._files:
                    offsets[partition] = wanted
                elif wanted:
                    self._seek_file(engine, partition, min(offset or 0 for offset in wanted))
        if self._reader:
            await self._reader.assign(offsets)
        self._reading = {partition for engine in engines for partition in engine.partitions}

    async def poll(self, paused: Collection[Partition], wait_s: float) -> list[Records]:
        wanted = self._reading.difference(paused)
        batches = [file.read() for p, file in self._files.items() if file.lag and p in wanted]
        wait_s = 0.0 if batches else wait_s
        kafka = self._kafka
        if kafka and self._reading - self._files.keys():
            for records in await kafka.reader.poll(paused, wait_s):
                batches.append(await kafka.translators[records.partition.stream].translate(records))
                self.has_news = True
            wait_s = 0.0
        await asyncio.sleep(wait_s)
        return batches

    def lags(self) -> dict[Partition, int | None]:
        """The unread records of each partition, or None where that is not known."""
        lags = self._reader.lags() if self._reader else {}
        for partition, lag in lags.items():
            if self._reader and lag == 0 and partition.stream in self.awaited:
                ends, at = self.awaited[partition.stream], self._reader.position(partition)
                lags[partition] = max(ends[partition.number] - at, 0) if ends else None
        return lags | {p: file.lag for p, file in self._files.items() if p in self._reading}

    async def describe_topics(self) -> dict[str, Topic]:
        self.has_news = False
        return await self._kafka.topics.describe(self._kafka.translators) if self._kafka else {}

    async def has_group_offsets(self, partitions: Collection[Partition]) -> bool:
        of_topics = [partition for partition in partitions if not partition.is_file]
        return self.group is not None and await self.group.has_offsets(of_topics)

    def copy_offsets(self, engines: Collection[Engine]) -> None:
        """Copy the committed offsets to the group, in the background so as to hold nothing up."""
        resume = {p: e.resume_offsets(p) for e in engines for p in e.partitions if not p.is_file}
        self._uncopied = {p: min(n or 0 for n in at) for p, at in resume.items() if None not in at}
        if self.group and (self._copying is None or self._copying.done()):
            self._copying = asyncio.create_task(self._copy_newest(self.group))

    async def finish_copying(self) -> None:
        if self._copying:
            await asyncio.wait([self._copying], timeout=_LAST_COPY_S)
            self._copying.cancel()

    async def _copy_newest(self, group: Membership) -> None:
        while offsets := self._uncopied:
            self._uncopied = {}
            await group.copy_offsets(offsets)

    def _skip_to_start(self, engine: Engine, partition: Partition) -> None:
        """An empty batch that ends there makes all earlier records count as read."""
        if (start := self._starts.get(partition)) and None in engine.resume_offsets(partition):
            engine.offer(Records(partition, np.zeros(0, np.int64), [], start), time.time())

    def _seek_file(self, engine: Engine, partition: Partition, offset: int) -> None:
        known = [shard.head.identities for shard in engine.shards_reading(partition)]
        identity = max((identities.get(partition.stream, "") for identities in known), key=len)
        identity = self._files[partition].seek(offset, identity)
        for identities in known:
            identities[partition.stream] = identity


@asynccontextmanager
async def open_feeds(
    config: Config,
    files: Collection[FileReader],
    *,
    topics_must_exist: bool,
    skip_lost: bool,
    alone: Mapping[Partition, int] | None = None,
) -> AsyncIterator[Feeds]:
    """With `alone`, no group is joined, and those partitions start at those offsets."""
    by_topic = translators(config)
    if not by_topic:
        yield Feeds(config, files, None, skip_lost)
        return
    cluster, names = kafka_cluster(config), by_topic.keys()
    async with AsyncExitStack() as stack:
        topics = await stack.enter_async_context(running(Topics(cluster)))
        await create_rekeyed(config, topics)
        needed = {source.topic for source in config.used_sources.values() if source.topic}
        for name in sorted(needed - (await topics.describe(needed)).keys()):
            if topics_must_exist:
                raise SourceError(f'Kafka at {cluster.servers} has no topic "{name}".')
            message = 'Kafka at %(server)s has no topic "%(topic)s". Waiting for it.'
            log.warning(message, {"server": cluster.servers, "topic": name})
        reader = await stack.enter_async_context(running(KafkaReader(cluster, skip_lost=skip_lost)))
        group, starts = None, {}
        if alone is None:
            session_s = config.kafka.session_timeout
            member = Membership(cluster, config.name, names, config.by_key, session_s)
            group = await stack.enter_async_context(running(member))
        else:
            found = await topics.describe(names)
            partitions = (Partition(t.name, n) for t in found.values() for n in range(t.partitions))
            starts = {partition: alone.get(partition, 0) for partition in partitions}
        feeds = Feeds(config, files, _Kafka(by_topic, topics, reader, group, starts), skip_lost)
        stack.push_async_callback(feeds.finish_copying)
        yield feeds
