"""Membership of the consumer group, which decides who owns which shard.

The member fetches nothing. Records are read by a consumer of their own, so a rebalance that leaves
a worker's shards in place does not disturb it, and Redis, not the group, fences a stale owner.
"""

import logging
import re
import time
from collections.abc import Collection, Mapping
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition
from aiokafka.coordinator import protocol
from aiokafka.errors import KafkaError

from connectors.errors import SourceError
from connectors.kafka.client import Client, Cluster
from connectors.records import Partition

log = logging.getLogger(__name__)

_DISCOVERY_MS = 3_000


class ShardAssignor:
    """Shares shards evenly among the members, and moves as few of them as it can.

    A member's user data is when it started, and then the shards that it was last given.
    """

    def __init__(self, by_key: bool) -> None:
        self.name = "streamer-by-key" if by_key else "streamer-single"
        self._by_key, self._born = by_key, time.time_ns().to_bytes(8, "big")
        self._held: list[int] = []

    def shard_of(self, partition_number: int) -> int:
        return partition_number if self._by_key else 0

    def metadata(self, topics: Collection[str]) -> Any:
        user_data = self._born + msgspec.json.encode(self._held)
        return protocol.ConsumerProtocolMemberMetadata(0, sorted(topics), user_data)

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
        topics = sorted({topic for data in members.values() for topic in data.subscription})
        numbers = {topic: sorted(cluster.partitions_for_topic(topic) or ()) for topic in topics}
        by_age = sorted(members, key=lambda member: (members[member].user_data, member))
        held = {m: msgspec.json.decode(members[m].user_data[8:] or b"[]") for m in by_age}
        owners = balanced({self.shard_of(n) for its in numbers.values() for n in its}, held)
        assignments = {}
        for member in members:
            its = {t: [n for n in numbers[t] if owners[self.shard_of(n)] == member] for t in topics}
            given = [(topic, its[topic]) for topic in topics if its[topic]]
            assignments[member] = protocol.ConsumerProtocolMemberAssignment(0, given, b"")
        return assignments

    def on_assignment(self, assignment: Any) -> None:
        self._held = sorted({self.shard_of(each.partition) for each in assignment.partitions()})


def balanced(shards: set[int], held: Mapping[str, Collection[int]]) -> dict[int, str]:
    """Each shard's owner. Members keep what they hold, up to their share. Earlier ones win ties."""
    owners = {shard: m for m in reversed(list(held)) for shard in held[m] if shard in shards}
    kept = {member: [s for s in sorted(owners) if owners[s] == member] for member in held}
    share, extra = divmod(len(shards), len(held))
    by_size = sorted(held, key=lambda member: -len(kept[member]))
    shares = {member: share + (rank < extra) for rank, member in enumerate(by_size)}
    owners = {shard: member for member in held for shard in kept[member][: shares[member]]}
    room = [member for member in held for _ in range(shares[member] - len(kept[member]))]
    return owners | dict(zip(sorted(shards - owners.keys()), room, strict=True))


class Membership(Client, ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, cluster: Cluster, group: str, topics: Collection[str], by_key: bool, session_s: float
    ) -> None:
        self.shards: dict[int, frozenset[Partition]] = {}
        self.joined = False
        """False during a rebalance, when work goes on but nothing new is claimed."""
        self._topics, self._assignor = topics, ShardAssignor(by_key)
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
        super().__init__(cluster, self._consumer.start, self._consumer.stop)

    async def start(self) -> None:
        await super().start()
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
                    message = f"Kafka at {self._cluster.servers} refused us: {error}"
                    raise SourceError(message) from error

    async def has_offsets(self, partitions: Collection[Partition]) -> bool:
        async with self._cluster.answering():
            return any([await self._consumer.committed(TopicPartition(*p)) for p in partitions])

    async def copy_offsets(self, offsets: Mapping[Partition, int]) -> None:
        """Copy offsets for lag tools. Those that count are in Redis, so a failure costs nothing."""
        if not self.joined:
            return
        copies = {TopicPartition(*p): OffsetAndMetadata(at, "") for p, at in offsets.items()}
        try:
            # The consumer's own `commit` refuses partitions that the group has not assigned.
            await self._consumer._coordinator.commit_offsets(None, copies)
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
