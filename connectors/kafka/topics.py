"""Looks up a topic's id and partition count, to tell whether stored offsets still apply to it."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from aiokafka.client import AIOKafkaClient
from aiokafka.protocol import types
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Boolean, CompactArray, Int16, Int32, Int64, Schema

from connectors.errors import SourceError, UnavailableError
from connectors.kafka.client import Client, Cluster

_TEXT, _NUMBERS = types.CompactString("utf-8"), CompactArray(Int32)
_TAGS = "tags", types.TaggedFields
_ID = ("id_high", Int64), ("id_low", Int64)
_NOT_ALLOWED = 29


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    partitions: int

    @property
    def identity(self) -> str:
        return f"{self.id} {self.partitions}"

    def check_against(self, identity: str, *, by_key: bool) -> None:
        known_id, partitions = identity.split()
        if known_id != self.id:
            raise SourceError(
                f'Topic "{self.name}" has been recreated, or is on another cluster, so the stored '
                "offsets mean nothing in it. Start over with `streamer reset`."
            )
        if by_key and int(partitions) != self.partitions:
            raise SourceError(
                f'Topic "{self.name}" went from {partitions} partitions to {self.partitions}, '
                "which moves keys between shards. Stop all workers, and run `streamer reshard`."
            )


class Topics(Client):
    def __init__(self, cluster: Cluster) -> None:
        self._client = AIOKafkaClient(**cluster.client_options())
        super().__init__(cluster, self._client.bootstrap, self._client.close)

    async def one(self, name: str) -> Topic:
        if not (found := await self.describe([name])):
            raise UnavailableError(f'Kafka at {self._cluster.servers} has no topic "{name}".')
        return found[name]

    async def describe(self, names: Collection[str]) -> dict[str, Topic]:
        """Look up the named topics, leaving out those that do not exist."""
        async with self._cluster.answering():
            while (node := self._client.get_random_node()) is None:
                await self._client.force_metadata_update()
                await asyncio.sleep(0.1)
            response = await self._client.send(node, _Metadata(names))
        found = {}
        for error, name, high, low, _, partitions, *_ in response.topics:
            if error == _NOT_ALLOWED:
                raise SourceError(f'Kafka does not allow this user to read topic "{name}".')
            if not error:
                found[name] = Topic(name, f"{high % 2**64:016x}{low % 2**64:016x}", len(partitions))
        return found


# aiokafka stops at version 5 of the metadata request. Topic ids came with version 10, in Kafka 2.8.
class _MetadataResponse(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    _BROKER = ("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS
    _PARTITIONS = CompactArray(
        ("error", Int16),
        *((name, Int32) for name in ("number", "leader", "epoch")),
        *((name, _NUMBERS) for name in ("replicas", "in_sync", "offline")),
        _TAGS,
    )
    _TOPIC = ("error", Int16), ("name", _TEXT), *_ID, ("internal", Boolean)
    SCHEMA = Schema(
        ("throttle_ms", Int32),
        ("brokers", CompactArray(*_BROKER)),
        ("cluster", _TEXT),
        ("controller", Int32),
        ("topics", CompactArray(*_TOPIC, ("partitions", _PARTITIONS), ("allowed", Int32), _TAGS)),
        ("allowed", Int32),
        _TAGS,
    )


class _MetadataRequest(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _MetadataResponse
    SCHEMA = Schema(
        ("topics", CompactArray(*_ID, ("name", _TEXT), _TAGS)),
        *((name, Boolean) for name in ("create", "cluster_operations", "topic_operations")),
        _TAGS,
    )


class _Metadata(Request[_MetadataRequest]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def build(self, request: Any) -> Any:
        return request([(0, 0, name, {}) for name in self._names], False, False, False, {})
