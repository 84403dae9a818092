"""Reads Parquet files. It needs the `parquet` extra."""

import re
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.errors import SourceError
from connectors.records import as_json_value


def parquet_records(content: bytes, origin: str) -> list[bytes]:
    encode, records = msgspec.json.Encoder(enc_hook=str).encode, list[bytes]()
    try:
        for batch in pq.ParquetFile(pa.BufferReader(content)).iter_batches():
            schema = pa.schema(map(_in_microseconds, batch.schema))
            rows = batch.cast(schema, safe=False).to_pylist(maps_as_pydicts="lossy")
            typed = re.search("decimal|binary", " ".join(map(str, schema.types)))
            records += map(encode, map(as_json_value, rows) if typed else rows)
    except (pa.ArrowException, OSError, OverflowError, ValueError) as error:
        raise SourceError(f"Cannot read {origin} as Parquet: {error}") from error
    return records


def _in_microseconds(field: Any) -> Any:
    """Change a field's times to microseconds, since Python's hold no nanoseconds."""
    kind = field.type
    if pa.types.is_timestamp(kind):
        return field.with_type(pa.timestamp("us", kind.tz))
    if pa.types.is_duration(kind):
        return field.with_type(pa.duration("us"))
    if pa.types.is_time64(kind):
        return field.with_type(pa.time64("us"))
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_in_microseconds, kind)))
    if pa.types.is_list(kind):
        return field.with_type(pa.list_(_in_microseconds(kind.value_field)))
    return field
