"""What all of our Kafka clients share."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from connectors.errors import SourceError, UnavailableError

_PATIENCE_S = 10.0
_LEAVING_S = 3.0

Action = Callable[[], Awaitable[None]]


class Client(Protocol):
    async def start(self) -> None: ...
    async def stop(self) -> None: ...


_Client = TypeVar("_Client", bound=Client)


@asynccontextmanager
async def running(client: _Client) -> AsyncIterator[_Client]:
    await client.start()
    try:
        yield client
    finally:
        await client.stop()


@dataclass(frozen=True)
class Login:
    mechanism: str
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Cluster:
    servers: str
    tls: ssl.SSLContext | None = None
    login: Login | None = None

    def client_options(self) -> dict[str, Any]:
        servers = [server.strip() for server in self.servers.split(",")]
        return {"bootstrap_servers": servers, "client_id": "hawkes-streamer", **self._security()}

    async def start(self, start: Action, stop: Action) -> None:
        try:
            await asyncio.wait_for(start(), 2 * _PATIENCE_S)
        except (KafkaError, OSError) as error:
            await self.stop(stop)
            raise UnavailableError(
                f"Cannot reach Kafka at {self.servers} ({await self._cause(error)}). "
                "Check that it runs, and the [kafka] settings."
            ) from error

    async def stop(self, stop: Action) -> None:
        """A client that cannot say goodbye would try for ever."""
        try:
            with suppress(TimeoutError, KafkaError):
                await asyncio.wait_for(stop(), _LEAVING_S)
        except asyncio.CancelledError:
            # aiokafka lets out the cancellation of a fetch that was waiting to be tried again.
            if (task := asyncio.current_task()) and task.cancelling():
                raise

    @asynccontextmanager
    async def answering(self) -> AsyncIterator[None]:
        """For requests that a running worker can try again later."""
        try:
            async with asyncio.timeout(_PATIENCE_S):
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
        if login := self.login:
            options["sasl_mechanism"], options["sasl_plain_username"] = (
                login.mechanism,
                login.username,
            )
            options["sasl_plain_password"] = login.password
        return options

    async def _cause(self, error: Exception) -> str:
        """aiokafka only logs why it could not connect, so try once more to find out."""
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
