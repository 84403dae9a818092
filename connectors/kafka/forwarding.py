"""Copies records to another topic, in transactions that also commit the offsets they cover."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from connectors.errors import SourceError, UnavailableError
from connectors.kafka.client import Client, Cluster, running
from connectors.kafka.topics import Topic
from connectors.records import Envelope, Partition, Positions

_TRANSACTION_MS = 20_000
_PERMANENT_ERRORS = (
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.TopicAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.GroupAuthorizationFailedError,
)


class Forwarder:
    """A transactional producer. A new one fences the last of its name and aborts its open work."""

    def __init__(self, cluster: Cluster, name: str, producer: AIOKafkaProducer) -> None:
        self._cluster, self._name, self._producer = cluster, name, producer
        self.ends: dict[Partition, int] = {}
        """The end offsets of what it has committed. Readers may see them only a moment later."""

    async def positions(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Return the committed offset of each partition that anything has been forwarded from."""
        async with _admin(self._cluster) as admin, self._cluster.answering():
            asked = [TopicPartition(*partition) for partition in partitions]
            found = await admin.list_consumer_group_offsets(self._name, partitions=asked)
        if len(found) < len(asked):  # The client drops the error of a coordinator that is loading.
            raise UnavailableError(f"Kafka at {self._cluster.servers} is not answering")
        return {Partition(*p): at.offset for p, at in found.items() if at.offset >= 0}

    async def forward(
        self, records: Iterable[tuple[Partition, bytes | None, Envelope]], positions: Positions
    ) -> None:
        """Send each record to its partition and commit `positions`, all or nothing."""
        producer, sends = self._producer, set()
        await producer.begin_transaction()
        for (topic, number), value, envelope in records:
            key, headers = envelope.key, list(envelope.headers)
            key = b"" if value is None and key is None else key  # One of them must be set.
            written_ms = envelope.timestamp if envelope.timestamp >= 0 else None
            sends.add(await producer.send(topic, value, key, number, written_ms, headers))
        sent = await asyncio.gather(*sends)  # The client would commit though a batch was refused.
        offsets = {TopicPartition(*partition): at for partition, at in positions.items()}
        await producer.send_offsets_to_transaction(offsets, self._name)
        await producer.commit_transaction()
        for record in sent:
            target = Partition(record.topic, record.partition)
            self.ends[target] = max(self.ends.get(target, 0), record.offset + 1)


@asynccontextmanager
async def forwarding(cluster: Cluster, target: Topic) -> AsyncIterator[Forwarder]:
    """Open a Forwarder to `target`. A topic that was recreated starts with no positions."""
    name = f"{target.name}.{target.id}"
    producer = AIOKafkaProducer(
        **cluster.client_options(),
        transactional_id=name,
        transaction_timeout_ms=_TRANSACTION_MS,
        compression_type="lz4",
        linger_ms=5,
        max_batch_size=1 << 16,
        max_request_size=1 << 26,
    )
    try:
        async with running(Client(cluster, producer.start, producer.stop)):
            yield Forwarder(cluster, name, producer)
    except _PERMANENT_ERRORS as error:
        raise SourceError(
            f'Kafka refuses a record for topic "{target.name}" ({error}). '
            "Give it the source's max.message.bytes, and this client the right to write to it."
        ) from error
    except errors.KafkaError as error:
        message = f"Kafka at {cluster.servers} refused a transaction: {error}"
        raise UnavailableError(message) from error


async def create_topic(cluster: Cluster, name: str, partitions: int) -> None:
    """Create a topic with the broker's defaults, unless it exists."""
    topic = NewTopic(name, partitions, 1)
    topic.replication_factor = -1  # The client would not take that together with a count.
    async with _admin(cluster) as admin, cluster.answering():
        ((_, code, *_),) = (await admin.create_topics([topic])).topic_errors
    if code not in (0, errors.TopicAlreadyExistsError.errno):
        raise SourceError(
            f'Kafka did not create topic "{name}" ({errors.for_code(code).message}). '
            f"Create it with {partitions} partitions."
        )


@asynccontextmanager
async def _admin(cluster: Cluster) -> AsyncIterator[AIOKafkaAdminClient]:
    admin = AIOKafkaAdminClient(**cluster.client_options())
    async with running(Client(cluster, admin.start, admin.close)):
        yield admin
