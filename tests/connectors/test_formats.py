"""Records are written by confluent-kafka's own serializers, and must come back as JSON."""

import json
import sys
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
    timestamp_pb2,
)

from connectors.errors import SourceError, UnavailableError
from connectors.formats.registry import Registry
from connectors.formats.translator import Translator
from connectors.reading import Dialect, Reading, Wanted
from connectors.records import Partition, Records
from tests.support.registry import SchemaRegistry

CONTEXT = SerializationContext("posts", MessageField.VALUE)
MOMENT = datetime(2024, 3, 4, 9, 30, tzinfo=UTC)


def avro_record(name, **types):
    fields = [{"name": field, "type": kind} for field, kind in types.items()]
    return json.dumps({"type": "record", "name": name, "fields": fields})


@pytest.fixture
def registry():
    with SchemaRegistry() as made:
        made.client = SchemaRegistryClient({"url": made.url})
        yield made


async def translated(registry, values, *fields, envelopes=(), login=None, **dialect):
    reading = Reading(
        "", wanted=tuple(Wanted(f, "", "name") for f in fields), dialect=Dialect(**dialect)
    )
    translator = Translator([reading], registry and Registry(registry.url, None, login))
    records = await translator.translate(
        Records(Partition("posts", 2), np.arange(len(values)), values, 0, envelopes)
    )
    return [
        records.problems[row].reason if row in records.problems else json.loads(value or "null")
        for row, value in enumerate(records.values)
    ]


async def test_avro_with_references_unions_logical_types_and_a_second_version(registry):
    registry.client.register_schema(
        "a/user", Schema(avro_record("User", id=["null", "long"]), "AVRO")
    )
    money = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    text = avro_record(
        "Post", at={"type": "long", "logicalType": "timestamp-millis"}, user="User", paid=money
    )
    first = AvroSerializer(
        registry.client, Schema(text, "AVRO", [SchemaReference("User", "a/user", 1)])
    )
    second = AvroSerializer(registry.client, avro_record("Post", page="string"))
    values = [
        first({"at": MOMENT, "user": {"id": 42}, "paid": Decimal("9.90")}, CONTEXT),
        second({"page": "café"}, CONTEXT),
    ]
    assert await translated(registry, [*values, b'{"plain": 1}', None]) == [
        {"at": "2024-03-04T09:30:00Z", "user": {"id": 42}, "paid": 9.9},
        {"page": "café"},
        {"plain": 1},
        None,
    ]


PROTO_FILES = (
    """name: "shop/user.proto" package: "shop" syntax: "proto3"
    message_type { name: "User" field { name: "user_id" number: 1 type: TYPE_INT64 } }""",
    """name: "shop/post.proto" package: "shop" syntax: "proto3"
    dependency: "shop/user.proto" dependency: "google/protobuf/timestamp.proto"
    enum_type { name: "Action" value { name: "VIEW" number: 0 } value { name: "BUY" number: 1 } }
    message_type { name: "First" field { name: "n" number: 1 type: TYPE_INT32 } }
    message_type { name: "Outer" nested_type { name: "Unused" } nested_type { name: "Post"
      field { name: "at" number: 1 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
      field { name: "user" number: 2 type: TYPE_MESSAGE type_name: ".shop.User" }
      field { name: "action" number: 3 type: TYPE_ENUM type_name: ".shop.Action" } } }""",
)


async def test_protobuf_with_imports_nested_types_and_default_values(registry):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    for text in PROTO_FILES:
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    first, post = (
        message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
        for name in ("shop.First", "shop.Outer.Post")
    )
    messages = first(n=5), post(at={"seconds": int(MOMENT.timestamp())}, user={"user_id": 2**60})
    values = [ProtobufSerializer(type(each), registry.client)(each, CONTEXT) for each in messages]
    assert await translated(registry, [*values, values[1][:-2], values[1][:5] + b"\x02\x7e"]) == [
        {"n": 5},
        {"at": "2024-03-04T09:30:00Z", "user": {"user_id": str(2**60)}, "action": "VIEW"},
        *["invalid_binary"] * 2,
    ]


async def test_a_fault_of_a_record_costs_that_record_and_one_of_the_registry_none(
    registry, monkeypatch
):
    good = AvroSerializer(registry.client, avro_record("Post", page="string"))(
        {"page": "a"}, CONTEXT
    )
    values = [good[:-1], b"\0\0", b"\0\0\0\0\x63abc", good]
    assert await translated(registry, values) == [
        "invalid_binary",
        "invalid_binary",
        "unknown_schema",
        {"page": "a"},
    ]
    registry.status = 503
    with pytest.raises(UnavailableError, match="HTTP 503"):
        await translated(registry, [good])
    registry.status = 404  # As any other web server would answer.
    with pytest.raises(SourceError, match=r"Check the \[schema_registry\]"):
        await translated(registry, [good])
    registry.status, registry.authorization = 200, "Basic dTpw"
    with pytest.raises(SourceError, match="HTTP 401"):
        await translated(registry, [good])
    assert await translated(registry, [good], login=("u", "p")) == [{"page": "a"}]
    monkeypatch.setitem(sys.modules, "connectors.formats.avro", None)
    with pytest.raises(SourceError, match="needs the avro extra"):
        await translated(registry, [good], login=("u", "p"))


async def test_keys_headers_timestamps_and_places_become_fields(registry):
    avro_key = AvroSerializer(registry.client, avro_record("Key", id="int"))({"id": 7}, CONTEXT)
    keys = b"u42", b'{"id": 7}', avro_key, (300).to_bytes(8), None
    envelopes = [SimpleNamespace(key=key, timestamp=5, headers=[("h", b"v")]) for key in keys]
    found = await translated(registry, [b" { } "] * 5, "$kafka.key.id", "$row", envelopes=envelopes)
    assert [each["$kafka"]["key"] for each in found] == [
        "u42",
        {"id": 7},
        {"id": 7},
        "000000000000012c",
        None,
    ]
    assert found[4] == {
        "$row": "2/4",
        "$kafka": {"key": None, "timestamp": 5, "headers": {"h": "v"}},
    }


async def test_rows_of_text_on_a_topic_are_named_by_columns():
    found = await translated(
        None, [b'x\t"a\t7', b'x,"a,b",7', b"\xff"], columns={"p": 2, "u.id": 3}
    )
    assert found == [{"p": '"a', "u": {"id": "7"}}, {"p": "a,b", "u": {"id": "7"}}, "invalid_utf8"]
