"""All sources as one: which shards are ours, and the next records for them."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from connectors.errors import SourceError
from connectors.files import FileReader, check_fields
from connectors.kafka.membership import Membership
from connectors.kafka.reader import KafkaReader
from connectors.records import Partition, Records
from streamer.config import Config
from streamer.engine.core import Engine
from streamer.engine.mapping import REQUIRED
from streamer.servers import kafka_cluster

log = logging.getLogger(__name__)


class Feeds:
    def __init__(
        self, files: Collection[FileReader], group: Membership | None, reader: KafkaReader | None
    ) -> None:
        self.group, self._reader = group, reader
        self._files = {file.partition: file for file in files}
        self._reading: set[Partition] = set()

    @property
    def joined(self) -> bool:
        return self.group is None or self.group.joined

    @property
    def shards(self) -> dict[int, frozenset[Partition]]:
        """Files go with shard zero."""
        shards = dict(self.group.shards) if self.group else {0: frozenset()}
        if 0 in shards:
            shards[0] |= self._files.keys()
        return shards

    async def read_for(self, engines: Collection[Engine], fresh: Collection[Partition]) -> None:
        """Read the partitions of `engines` from now on, seeking in those that are `fresh`."""
        offsets: dict[Partition, list[int | None]] = {}
        for engine in engines:
            for partition in engine.partitions:
                wanted = engine.resume_offsets(partition) if partition in fresh else []
                if partition not in self._files:
                    offsets[partition] = wanted
                elif wanted:
                    self._seek_file(engine, partition, min(offset or 0 for offset in wanted))
        if self._reader:
            await self._reader.assign(offsets)
        self._reading = {partition for engine in engines for partition in engine.partitions}

    async def poll(self, paused: Collection[Partition], wait_s: float) -> list[Records]:
        files = [
            f for p, f in self._files.items() if f.lag and p in self._reading and p not in paused
        ]
        batches = [file.read() for file in files]
        wait_s = 0.0 if batches else wait_s
        if self._reader and self._reading - self._files.keys():
            batches += await self._reader.poll(paused, wait_s)
            wait_s = 0.0
        await asyncio.sleep(wait_s)
        return batches

    def lags(self) -> dict[Partition, int | None]:
        """None where it is not known."""
        lags = self._reader.lags() if self._reader else {}
        return lags | {p: file.lag for p, file in self._files.items() if p in self._reading}

    async def copy_offsets(self, offsets: Mapping[Partition, int]) -> None:
        if self.group and (
            of_topics := {p: at for p, at in offsets.items() if p not in self._files}
        ):
            await self.group.copy_offsets(of_topics)

    def _seek_file(self, engine: Engine, partition: Partition, offset: int) -> None:
        known = [shard.head.identities for shard in engine.shards_reading(partition)]
        identity = max((identities.get(partition.stream, "") for identities in known), key=len)
        identity = self._files[partition].seek(offset, identity)
        for identities in known:
            identities[partition.stream] = identity


def open_files(config: Config) -> list[FileReader]:
    files = []
    for name, source in config.used_sources.items():
        if source.file:
            file = FileReader(
                Partition(config.stream_of(name), 0), source.file, config.time_field(name)
            )
            check_fields(file.path, file.records, *wanted_fields(config, name))
            files.append(file)
    return files


def wanted_fields(config: Config, source: str) -> tuple[dict[str, str], dict[str, str]]:
    """The required and the optional fields, each with a setting that names it."""
    required = {config.sources[source].time: f"sources.{source}.time"}
    optional: dict[str, str] = {}
    for model, _, wanted in config.inputs(source):
        for column, path in wanted.columns().items():
            fields = required if column in REQUIRED else optional
            fields.setdefault(path, f"models.{model}.{wanted.setting_of(column)}")
    return required, optional


@asynccontextmanager
async def open_feeds(
    config: Config, files: Collection[FileReader], *, topics_must_exist: bool
) -> AsyncIterator[Feeds]:
    topics = {source.topic for source in config.used_sources.values() if source.topic}
    if not topics:
        yield Feeds(files, None, None)
        return
    cluster = kafka_cluster(config)
    async with AsyncExitStack() as stack:
        reader = KafkaReader(cluster)
        await reader.start()
        stack.push_async_callback(reader.stop)
        for topic in sorted(topics - await reader.topics()):
            if topics_must_exist:
                raise SourceError(f'Kafka at {cluster.servers} has no topic "{topic}".')
            log.warning('Kafka at %s has no topic "%s". Waiting for it.', cluster.servers, topic)
        group = Membership(
            cluster, config.name, topics, config.by_key, config.kafka.session_timeout
        )
        await group.start()
        stack.push_async_callback(group.stop)
        yield Feeds(files, group, reader)
