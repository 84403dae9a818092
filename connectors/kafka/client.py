"""Connection settings, timeouts and error handling that all Kafka clients share."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from connectors.errors import SourceError, UnavailableError

_TIMEOUT_S = 10.0
_STOP_TIMEOUT_S = 3.0

Action = Callable[[], Awaitable[None]]
_Client = TypeVar("_Client", bound="Client")


@dataclass(frozen=True)
class Login:
    mechanism: str
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Cluster:
    """How to reach a Kafka cluster."""

    servers: str
    tls: ssl.SSLContext | None = None
    login: Login | None = None

    def client_options(self) -> dict[str, Any]:
        servers = [server.strip() for server in self.servers.split(",")]
        return {"bootstrap_servers": servers, "client_id": "hawkes-streamer", **self._security()}

    @asynccontextmanager
    async def answering(self) -> AsyncIterator[None]:
        """Time-limit a request. `UnavailableError` means that it can be tried again later."""
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                yield
        except NotImplementedError as error:
            raise SourceError(f"Kafka at {self.servers} is too old. 2.8 is needed.") from error
        except (KafkaError, OSError) as error:
            if isinstance(error, KafkaError) and "Authorization" in type(error).__name__:
                raise SourceError(f"Kafka at {self.servers} refused us: {error}") from error
            raise UnavailableError(f"Kafka at {self.servers} is not answering") from error

    def _security(self) -> dict[str, Any]:
        protocol = ("SASL_" if self.login else "") + ("SSL" if self.tls else "PLAINTEXT")
        options: dict[str, Any] = {"security_protocol": protocol, "ssl_context": self.tls}
        if self.login:
            options["sasl_mechanism"] = self.login.mechanism
            options["sasl_plain_username"] = self.login.username
            options["sasl_plain_password"] = self.login.password
        return options

    async def cause(self, error: Exception) -> str:
        """Connect once more to learn why it failed, since aiokafka only logs that."""
        host, port, _ = collect_hosts(self.client_options()["bootstrap_servers"])[0]
        try:
            connection = await create_conn(host, port, request_timeout_ms=3_000, **self._security())
            try:
                await connection.send(MetadataRequest([]))
            finally:
                connection.close()
        except (KafkaError, OSError) as cause:
            error = cause
        return str(error) or "no answer"


class Client:
    """The start and stop of an aiokafka client, within time limits. Use it with `running`."""

    def __init__(self, cluster: Cluster, start: Action, *stops: Action) -> None:
        self._cluster, self._start, self._stops = cluster, start, stops

    async def start(self) -> None:
        try:
            await asyncio.wait_for(self._start(), 2 * _TIMEOUT_S)
        except (KafkaError, OSError) as error:
            await self.stop()
            servers, cause = self._cluster.servers, await self._cluster.cause(error)
            raise UnavailableError(
                f"Cannot reach Kafka at {servers} ({cause}). "
                "Check that it runs, and the [kafka] settings."
            ) from error

    async def stop(self) -> None:
        for stop in self._stops:
            try:
                with suppress(TimeoutError, KafkaError):  # One that is cut off would try for ever.
                    await asyncio.wait_for(stop(), _STOP_TIMEOUT_S)
            except asyncio.CancelledError:
                # aiokafka lets out the cancellation of a fetch that was waiting to be tried again.
                if (task := asyncio.current_task()) and task.cancelling():
                    raise


@asynccontextmanager
async def running(client: _Client) -> AsyncIterator[_Client]:
    await client.start()
    try:
        yield client
    finally:
        await client.stop()
