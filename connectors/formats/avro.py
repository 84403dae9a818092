"""Decodes Avro. It needs the `avro` extra."""

import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import fastavro

from connectors.records import as_json_value


def reader(schemas: Mapping[str, str]) -> Callable[[bytes], Any]:
    """Build a decoder for the last of `schemas`, which may use the types of the others."""
    named: dict[str, Any] = {}
    schema = [fastavro.parse_schema(json.loads(text), named) for text in schemas.values()][-1]
    has_bytes = any('"bytes"' in text or '"fixed"' in text for text in schemas.values())

    def read(payload: bytes) -> Any:
        value = fastavro.schemaless_reader(io.BytesIO(payload), schema)
        return as_json_value(value) if has_bytes else value

    return read
