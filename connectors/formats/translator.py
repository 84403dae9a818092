"""Converts a topic's records to JSON, adding any wanted keys, headers and timestamps.

From there on a record is the same whatever its format, as a dead letter too.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from connectors.errors import BadValueError
from connectors.fields import KAFKA, ROW, with_value
from connectors.files.table import named_columns, split_row
from connectors.formats.registry import MAGIC, Registry
from connectors.reading import Reading
from connectors.records import Envelope, Records, text_of, with_fields

_encode = msgspec.json.Encoder(enc_hook=str).encode


class Translator:
    """Converts one topic's records. `readings` are its sources', which agree on the dialect."""

    def __init__(self, readings: Sequence[Reading], registry: Registry | None) -> None:
        self._registry, self._dialect = registry, readings[0].dialect
        self._header = named_columns(self._dialect.columns or {})
        paths = [path for reading in readings for path in reading.paths]
        self._metadata_fields = {path[0] for path in paths} & {KAFKA, ROW}
        self._key_is_json = any(path[:2] == (KAFKA, "key") and path[2:] for path in paths)

    async def translate(self, records: Records) -> Records:
        if not (self._registry or self._header or self._metadata_fields):
            return records
        values, problems = list(records.values), {}
        for row, value in enumerate(values):
            try:
                if value and (as_json := await self._value(value)):
                    values[row] = with_fields(as_json, await self._metadata(records, row))
            except BadValueError as problem:
                problems[row] = problem.with_traceback(None)
        return replace(records, values=values, problems=problems)

    async def _value(self, value: bytes) -> bytes:
        if self._registry and value.startswith(MAGIC):
            return _encode(await self._registry.decode(value))
        if not self._header or value.startswith(b"{"):
            return value
        encoding = self._dialect.encoding or "utf-8"
        try:
            text = value.decode(encoding)
        except UnicodeDecodeError:
            raise BadValueError("invalid_utf8", f"the record is not {encoding}") from None
        delimiter = self._dialect.delimiter or ("\t" if "\t" in text else ",")
        cells = text.split("\t") if delimiter == "\t" else split_row(text, delimiter)
        record: dict[str, Any] = {}
        for path, cell in zip(self._header, cells, strict=False):
            record = with_value(record, path, cell.strip()) if path else record
        return _encode(record)

    async def _metadata(self, records: Records, row: int) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if ROW in self._metadata_fields:
            fields[ROW] = f"{records.partition.number}/{records.offsets[row]}"
        if KAFKA in self._metadata_fields and records.envelopes:
            envelope = records.envelopes[row]
            fields[KAFKA] = {
                "key": await self._key(envelope),
                "timestamp": envelope.timestamp,
                "headers": {name: text_of(value or b"") for name, value in envelope.headers},
            }
        return fields

    async def _key(self, envelope: Envelope) -> Any:
        key = envelope.key
        if key and self._registry and key.startswith(MAGIC):
            with suppress(BadValueError):  # A number in binary starts with a zero too.
                return await self._registry.decode(key)
        if key and self._key_is_json:
            with suppress(ValueError, RecursionError, msgspec.MsgspecError):
                return msgspec.json.decode(key)
        return text_of(key) if key else None
