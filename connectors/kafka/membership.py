"""Membership of the consumer group, which decides who owns which shard.

The member fetches nothing. Records are read by a consumer of their own, so a rebalance that leaves
a worker's shards in place does not disturb it, and Redis, not the group, fences a stale owner.
"""

import logging
import re
import time
from collections.abc import Collection, Mapping
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)
from aiokafka.errors import KafkaError

from connectors.errors import SourceError
from connectors.kafka.client import Cluster
from connectors.records import Partition

log = logging.getLogger(__name__)

_DISCOVERY_MS = 3_000


class ShardAssignor:
    """Keeps a shard's partitions together. The oldest member goes first, so a standby stays one."""

    def __init__(self, by_key: bool) -> None:
        self.name = "streamer-by-key" if by_key else "streamer-single"
        self._by_key, self._born = by_key, time.time_ns().to_bytes(8, "big")

    def shard_of(self, partition_number: int) -> int:
        return partition_number if self._by_key else 0

    def metadata(self, topics: Collection[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, sorted(topics), self._born)

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
        ranked = sorted(members, key=lambda member: (members[member].user_data, member))
        given: dict[str, dict[str, list[int]]] = {member: {} for member in members}
        for topic in sorted({topic for data in members.values() for topic in data.subscription}):
            for number in sorted(cluster.partitions_for_topic(topic) or ()):
                owner = ranked[self.shard_of(number) % len(ranked)]
                given[owner].setdefault(topic, []).append(number)
        return {
            m: ConsumerProtocolMemberAssignment(0, list(t.items()), b"") for m, t in given.items()
        }

    def on_assignment(self, assignment: Any) -> None:
        """The listener hears of it too."""


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, cluster: Cluster, group: str, topics: Collection[str], by_key: bool, session_s: float
    ) -> None:
        self.shards: dict[int, frozenset[Partition]] = {}
        self.joined = False
        """False during a rebalance, when work goes on but nothing new is claimed."""
        self._cluster, self._topics, self._assignor = cluster, topics, ShardAssignor(by_key)
        self._consumer = AIOKafkaConsumer(
            **cluster.client_options(),
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            partition_assignment_strategy=[self._assignor],
            session_timeout_ms=int(session_s * 1000),
            heartbeat_interval_ms=int(min(session_s / 4, 1.0) * 1000),
            metadata_max_age_ms=_DISCOVERY_MS,
        )

    async def start(self) -> None:
        await self._cluster.start(self._consumer.start, self._consumer.stop)
        # A pattern finds topics that appear later, and never makes the broker create one.
        pattern = f"(?:{'|'.join(map(re.escape, self._topics))})$"
        self._consumer.subscribe(pattern=pattern, listener=self)

    async def stay(self) -> None:
        """Poll, as a member must, and pass on what the group reports."""
        while True:
            try:
                await self._consumer.getmany(timeout_ms=1000)
            except KafkaError as error:
                if not error.retriable:
                    raise SourceError(
                        f"Kafka at {self._cluster.servers} refused us: {error}"
                    ) from error

    async def stop(self) -> None:
        await self._cluster.stop(self._consumer.stop)

    async def has_offsets(self, partitions: Collection[Partition]) -> bool:
        async with self._cluster.answering():
            return any([await self._consumer.committed(TopicPartition(*p)) for p in partitions])

    async def copy_offsets(self, offsets: Mapping[Partition, int]) -> None:
        """For lag tools. The offsets that count are in Redis, so a failure here costs nothing."""
        try:
            await self._consumer.commit({TopicPartition(*p): at for p, at in offsets.items()})
        except KafkaError as error:
            log.debug("Offsets were not copied to the group: %s", error)

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.joined = False

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        shards: dict[int, set[Partition]] = {}
        for partition in assigned:
            self._consumer.pause(partition)
            self._consumer.seek(partition, 0)  # With no position, polling would raise.
            shard = self._assignor.shard_of(partition.partition)
            shards.setdefault(shard, set()).add(Partition(*partition))
        self.shards = {shard: frozenset(partitions) for shard, partitions in shards.items()}
        self.joined = True
