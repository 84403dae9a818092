"""Fetching given partitions from given offsets."""

import time
from collections.abc import Collection, Mapping
from operator import attrgetter

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from connectors.errors import SourceError
from connectors.kafka.client import Cluster
from connectors.records import BATCH_RECORDS, Partition, Records

_FETCH_WAIT_MS = 100
_FETCH_BYTES = 4 << 20
_SILENCE_S = 5.0


class KafkaReader:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._positions: dict[Partition, int] = {}
        self._consumer = AIOKafkaConsumer(
            **cluster.client_options(),
            isolation_level="read_committed",
            auto_offset_reset="none",  # Anything else would skip lost records silently.
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            fetch_max_bytes=_FETCH_BYTES,
            consumer_timeout_ms=_FETCH_WAIT_MS,
        )

    async def start(self) -> None:
        await self._cluster.start(self._consumer)

    async def stop(self) -> None:
        await self._consumer.stop()

    async def topics(self) -> set[str]:
        return await self._consumer.topics()

    async def assign(self, offsets: Mapping[Partition, Collection[int | None]]) -> None:
        """Read these partitions from now on, each from the earliest of its readers' offsets.

        None stands for the partition's start. With no offsets, reading goes on where it was.
        """
        moved = [TopicPartition(*partition) for partition, wanted in offsets.items() if wanted]
        starts = await self._consumer.beginning_offsets(moved) if moved else {}
        ends = await self._consumer.end_offsets(moved) if moved else {}
        positions = {p: self._positions[p] for p, wanted in offsets.items() if not wanted}
        for partition, start in starts.items():
            wanted = [start if at is None else at for at in offsets[partition]]
            for offset in wanted:
                _check_range(Partition(*partition), offset, start, ends[partition])
            positions[Partition(*partition)] = min(wanted)
        self._positions = positions
        if not positions:
            self._consumer.unsubscribe()
            return
        self._consumer.assign([TopicPartition(*partition) for partition in positions])
        for partition, offset in positions.items():
            self._consumer.seek(TopicPartition(*partition), offset)

    async def poll(self, paused: Collection[Partition], wait_s: float) -> list[Records]:
        consumer, were_paused = (
            self._consumer,
            self._consumer.paused() if self._positions else set(),
        )
        consumer.pause(*(TopicPartition(*p) for p in paused if p not in were_paused))
        consumer.resume(*(p for p in were_paused if p not in paused))
        try:
            fetched = await consumer.getmany(timeout_ms=wait_s * 1000, max_records=BATCH_RECORDS)
        except OffsetOutOfRangeError as error:
            await self.assign({p: [at] for p, at in self._positions.items()})
            raise SourceError(f"Kafka no longer has the next record to read: {error}") from error
        except KafkaError as error:
            if error.retriable:
                return []
            raise SourceError(
                f"Cannot read from Kafka at {self._cluster.servers}: {error}"
            ) from error
        batches = []
        for partition, before in self._positions.items():
            end = await consumer.position(TopicPartition(*partition))
            if end > before:
                records = fetched.get(partition, [])
                offsets = np.fromiter(map(attrgetter("offset"), records), np.int64, len(records))
                batches.append(
                    Records(partition, offsets, list(map(attrgetter("value"), records)), end)
                )
                self._positions[partition] = end
        return batches

    def lags(self) -> dict[Partition, int | None]:
        """The records that are ready to be read, or None while the broker has not said lately."""
        lags: dict[Partition, int | None] = {}
        for partition, position in self._positions.items():
            end = self._consumer.last_stable_offset(TopicPartition(*partition))
            heard_ms = self._consumer.last_poll_timestamp(TopicPartition(*partition))
            stale = end is None or (position >= end and time.time() - heard_ms / 1000 > _SILENCE_S)
            lags[partition] = None if stale else max(end - position, 0)
        return lags


def _check_range(partition: Partition, offset: int, start: int, end: int) -> None:
    where = f'partition {partition.number} of topic "{partition.stream}"'
    if offset < start:
        raise SourceError(
            f"Records {offset} to {start - 1} of {where} were deleted before they were read, most "
            "likely by retention. Start over from what is left with `streamer reset`."
        )
    if offset > end:
        raise SourceError(
            f"The stored offset {offset} is past the end of {where}, which is {end}. The topic was "
            "probably recreated. Start over with `streamer reset`."
        )
