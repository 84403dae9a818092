"""Connecting to Redis, Sentinel or Cluster, and naming one pipeline's keys there."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import Redis
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError, RedisClusterException, RedisError

REDIS_ERRORS = RedisError, RedisClusterException
"""The client's errors about a cluster as a whole are of no common class with the others."""

_CONNECT_TIMEOUT_S = 5.0
_SENTINEL_TIMEOUT_S = 1.0
_SENT_AT_ONCE = 1 << 17
_SCANNED_AT_ONCE = 5_000


@dataclass(frozen=True)
class Address:
    prefix: str
    url: str = field(repr=False)
    options: dict[str, Any] = field(default_factory=dict, repr=False)
    """For the client: credentials and TLS."""
    timeout_s: float = 30.0
    cluster: bool = False
    sentinel: str | None = None
    """The name under which the sentinels know the primary. `url` is then one of theirs."""
    sentinel_password: str | None = field(default=None, repr=False)
    seeds: tuple[str, ...] = ()
    """Further nodes or sentinels to ask."""

    @property
    def server(self) -> str:
        """The address without credentials, which is safe to show."""
        parts = urlsplit(self.url)
        return parts.netloc.rpartition("@")[2] or parts.path

    def client(self) -> Any:
        # Left to itself the client sends a command again after a timeout, and it may apply twice.
        options: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), **self.options}
        options |= {"socket_connect_timeout": min(_CONNECT_TIMEOUT_S, self.timeout_s)}
        options |= {"socket_timeout": self.timeout_s}
        if not (self.cluster or self.sentinel):
            return Redis.from_url(self.url, **options)
        options |= parse_url(self.url)
        options["ssl"] = options.pop("connection_class", None) is not None
        usual_port = 26379 if self.sentinel else 6379
        first = options.pop("host", "localhost"), options.pop("port", usual_port)
        others = (seed.rpartition(":") for seed in self.seeds)
        nodes = [first, *((host, int(port)) for host, _, port in others)]
        if not self.sentinel:
            seeds = [ClusterNode(*node) for node in nodes]
            return RedisCluster(startup_nodes=seeds, dynamic_startup_nodes=False, **options)
        asking = {name: options[name] for name in options if name.startswith(("ssl", "retry"))}
        asking |= dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT_S)
        sentinels: Any = Sentinel
        found = sentinels(nodes, sentinel_kwargs=asking | {"password": self.sentinel_password})
        return found.master_for(self.sentinel, **options)


class Store:
    def __init__(self, address: Address) -> None:
        self.address, self.redis = address, address.client()

    def key(self, *parts: object) -> str:
        return ":".join(map(str, (self.address.prefix, *parts)))

    def tagged(self, section: str, *parts: object) -> str:
        """The stem of keys that one script writes. Its hash tag keeps them in one cluster slot."""
        return f"{self.key(section)}:{{{self.key(*parts)}}}"

    def transaction(self) -> Any:
        """Start a transaction, whose keys must share a cluster slot."""
        return self.redis.pipeline(transaction=True)

    async def run(self, script: str, keys: list[str], arguments: list[Any], flags: str = "") -> Any:
        # The first line makes Redis refuse the whole script when it is out of memory or read-only.
        first_line = f"#!lua flags={flags}" if flags else "#!lua"
        command = "EVAL", f"{first_line}\n{script}", len(keys), *keys, *arguments
        if self.address.cluster:
            return await self.redis.execute_command(*command)
        pool = self.redis.connection_pool
        connection = await pool.get_connection()
        try:
            for piece in _pieces(command):
                # The client would reconnect, and Redis would take the rest for commands.
                if not connection.is_connected:
                    raise ConnectionError("the connection closed in the middle of a command")
                await connection.send_packed_command([piece], check_health=False)
            return await connection.read_response()
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        finally:
            await pool.release(connection)

    def by_node(self, keys: Sequence[str]) -> list[list[int]]:
        """In a cluster, the positions of the keys that each primary is thought to have."""
        places: dict[str, list[int]] = {}
        for position, key in enumerate(keys):
            places.setdefault(self.redis.get_node_from_key(key).name, []).append(position)
        return list(places.values())

    async def scan(self, pattern: str) -> AsyncIterator[list[bytes]]:
        names: list[bytes] = []
        async for name in self.redis.scan_iter(pattern, _SCANNED_AT_ONCE):
            names.append(name)
            if len(names) == _SCANNED_AT_ONCE:
                yield names
                names = []
        if names:
            yield names

    async def infos(self, section: str) -> list[dict[str, Any]]:
        """That section of INFO from each primary."""
        if not self.address.cluster:
            return [await self.redis.info(section)]
        return [await self.redis.info(section, target_nodes=n) for n in self.redis.get_primaries()]

    async def era(self) -> int:
        """A number that changes when a cluster fails over, which can lose writes with no error."""
        if not self.address.cluster:
            return 0
        return int((await self.redis.cluster_info())["cluster_current_epoch"])

    async def reconnect(self) -> None:
        """Drop idle connections, which after a failover would still lead to the old primary."""
        with suppress(*REDIS_ERRORS, OSError):
            if self.address.cluster:
                await self.redis.nodes_manager.initialize()
            else:
                await self.redis.connection_pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        await self.redis.aclose()
        if self.address.sentinel:
            for sentinel in self.redis.connection_pool.sentinel_manager.sentinels:
                await sentinel.aclose()


def _pieces(command: Sequence[Any]) -> Iterator[bytes]:
    """The command in Redis's protocol. The client would copy a large commit three times."""
    piece = bytearray(b"*%d\r\n" % len(command))
    for argument in command:
        data = argument if isinstance(argument, bytes) else str(argument).encode()
        if len(data) < _SENT_AT_ONCE:
            piece += b"$%d\r\n%b\r\n" % (len(data), data)
        else:
            yield from (bytes(piece + b"$%d\r\n" % len(data)), data)
            piece[:] = b"\r\n"
        if len(piece) >= _SENT_AT_ONCE:
            yield bytes(piece)
            piece.clear()
    yield bytes(piece)
