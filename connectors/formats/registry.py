"""Decodes records whose schemas are in a Confluent-style schema registry."""

import base64
import ssl
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import msgspec

from connectors.errors import BadValueError, SourceError, UnavailableError, requires_extra

MAGIC = b"\0"
"""The first byte of such a record. Four with the schema's id follow it."""

Reader = Callable[[bytes], Any]

_TIMEOUT_S = 10.0
_RETRY_UNKNOWN_S = 60.0
_MOST_UNKNOWN = 10_000
_NO_SUCH_SCHEMA = 40403


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str = "AVRO"
    references: list[_Reference] | None = None


class Registry:
    def __init__(self, url: str, tls: ssl.SSLContext | None, login: tuple[str, str] | None) -> None:
        self._url, self._tls, self._name = url.rstrip("/"), tls, f"The schema registry at {url}"
        self._headers = {}
        if login:
            secret = base64.b64encode(":".join(login).encode()).decode()
            self._headers["Authorization"] = f"Basic {secret}"
        self._readers: dict[int, Reader] = {}
        self._unknown: dict[int, float] = {}
        """When each schema id that the registry lacks may be asked for again."""

    async def decode(self, value: bytes) -> Any:
        """Decode a record. Only its own faults raise `BadValueError`, never the registry's."""
        if len(value) < 5:
            raise BadValueError("invalid_binary", "the record ends within its schema's id")
        number = int.from_bytes(value[1:5], "big")
        read = self._readers.get(number) or await self._reader(number)
        try:
            return read(value[5:])
        except Exception as error:  # The libraries raise whatever the bytes lead them to.
            detail = f"the record does not fit schema {number}: {type(error).__name__} {error}"
            raise BadValueError("invalid_binary", detail[:200]) from None

    async def ping(self) -> None:
        await self._get("schemas/types")

    async def _reader(self, number: int) -> Reader:
        if time.monotonic() >= self._unknown.get(number, 0.0):
            if number < 2**31 and (schema := await self._schema(f"schemas/ids/{number}")):
                self._readers[number] = await self._compiled(number, schema)
                return self._readers[number]
            if len(self._unknown) > _MOST_UNKNOWN:
                self._unknown.clear()
            self._unknown[number] = time.monotonic() + _RETRY_UNKNOWN_S
        raise BadValueError("unknown_schema", f"the registry has no schema {number}")

    async def _compiled(self, number: int, schema: _Schema) -> Reader:
        kind = schema.schema_type
        if kind == "JSON":
            return msgspec.json.decode
        with requires_extra(kind.lower(), f"Schema {number} is {kind.title()}, which"):
            if kind == "PROTOBUF":
                from connectors.formats.protobuf import reader
            else:
                from connectors.formats.avro import reader
        texts = await self._with_references(f"schema{number}", schema, {})
        try:
            return reader(texts)
        except Exception as error:
            message = f"{self._name} has a schema {number} that we cannot use: {error}"
            raise SourceError(message) from error

    async def _with_references(
        self, name: str, schema: _Schema, texts: dict[str, str]
    ) -> dict[str, str]:
        """Add a schema's text to `texts` by name, after those of the schemas that it needs."""
        for each in schema.references or ():
            if each.name not in texts:
                route = f"subjects/{quote(each.subject, safe='')}/versions/{each.version}"
                if (needed := await self._schema(route, deleted="true")) is None:
                    raise SourceError(f'{self._name} lacks "{each.name}", which {name} needs.')
                await self._with_references(each.name, needed, texts)
        texts[name] = schema.schema
        return texts

    async def _schema(self, route: str, **query: str) -> _Schema | None:
        found = await self._get(route, **query)
        if isinstance(found, dict) and found.get("schemaType") == "PROTOBUF":
            found = await self._get(route, **query, format="serialized")
        try:
            return msgspec.convert(found, _Schema | None)
        except msgspec.ValidationError as error:
            raise SourceError(f"{self._name} gave no schema for /{route}: {error}") from error

    async def _get(self, route: str, **query: str) -> Any:
        import aiohttp  # It takes a quarter of a second, and most commands never get here.

        url, headers = f"{self._url}/{route}", self._headers
        timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
        connector = aiohttp.TCPConnector(ssl=self._tls or True)
        try:
            async with aiohttp.request(
                "GET", url, params=query, headers=headers, timeout=timeout, connector=connector
            ) as response:
                status, body = response.status, await response.read()
        except (aiohttp.ClientError, OSError) as error:
            message = f"{self._name} is not answering ({str(error) or 'no answer'})"
            raise UnavailableError(message, "registry") from error
        finally:
            await connector.close()
        return self._answer(route, status, body)

    def _answer(self, route: str, status: int, body: bytes) -> Any:
        if status >= 500 or status in (408, 429):
            raise UnavailableError(f"{self._name} answers with HTTP {status}", "registry")
        try:
            answer = msgspec.json.decode(body)
        except msgspec.DecodeError:
            answer = None
        # Only the registry's own code counts. A wrong URL would otherwise refuse every record.
        code = answer.get("error_code") if isinstance(answer, dict) else None
        if status == 404 and code in range(40401, _NO_SUCH_SCHEMA + 1):
            return None
        if status != 200 or answer is None:
            raise SourceError(
                f"{self._name} answers /{route} with HTTP {status} and no schema. "
                "Check the [schema_registry] settings."
            )
        return answer
