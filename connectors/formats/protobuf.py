"""Decodes Protobuf. It needs the `protobuf` extra."""

import base64
import importlib
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

_File = descriptor_pb2.FileDescriptorProto


def reader(schemas: Mapping[str, str]) -> Callable[[bytes], Any]:
    """Build a decoder for the last of `schemas`, which are file descriptors in base64."""
    pool = descriptor_pool.DescriptorPool()
    for name, text in schemas.items():
        file = _File.FromString(base64.b64decode(text))
        file.name = name
        _add(pool, file)
    last = pool.FindFileByName(file.name)

    def read(payload: bytes) -> Any:
        indexes, start = _message_indexes(payload)
        described = last.message_types_by_name[file.message_type[indexes[0]].name]
        for index in indexes[1:]:
            described = described.nested_types[index]
        return json_format.MessageToDict(
            message_factory.GetMessageClass(described).FromString(payload[start:]),
            always_print_fields_with_no_presence=True,
            preserving_proto_field_name=True,
            descriptor_pool=pool,
        )

    return read


def _add(pool: descriptor_pool.DescriptorPool, file: _File) -> None:
    """Add a file to `pool`, resolving Google's and Confluent's imports, which registries omit."""
    for name in list(file.dependency):
        if name.startswith("confluent/"):
            file.dependency.remove(name)
            del file.public_dependency[:]
        elif re.fullmatch(r"google/(protobuf|type)/\w+\.proto", name):
            with suppress(KeyError):
                pool.FindFileByName(name)
                continue
            module = importlib.import_module(name.replace(".proto", "_pb2").replace("/", "."))
            _add(pool, _File.FromString(module.DESCRIPTOR.serialized_pb))
    _confluent_types_to_bytes(file.message_type)
    pool.Add(file)


def _confluent_types_to_bytes(messages: Iterable[descriptor_pb2.DescriptorProto]) -> None:
    """Retype the fields that have one of Confluent's types as bytes."""
    for message in messages:
        _confluent_types_to_bytes(message.nested_type)
        for field in message.field:
            if field.type_name.lstrip(".").startswith("confluent."):
                field.ClearField("type_name")
                field.type = field.TYPE_BYTES


def _message_indexes(payload: bytes) -> tuple[list[int], int]:
    """Return the indexes of the message's type within its file, and where the message starts.

    They are zigzag varints, after their count. No indexes stand for the file's first type.
    """
    numbers: list[int] = []
    at = number = shift = 0
    while not numbers or len(numbers) <= numbers[0]:
        number |= (payload[at] & 0x7F) << shift
        shift += 7
        if payload[at] < 0x80 or shift > 32:
            numbers.append(number >> 1)
            number = shift = 0
        at += 1
    return numbers[1:] or [0], at
