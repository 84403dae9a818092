"""Encoding values as bytes. Decoding builds only numbers, text and arrays; it runs nothing."""

import struct
import zlib
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.lib.format import dtype_to_descr

from models.numerics.arrays import Array
from state.errors import StateError

FORMAT = 2

_SEAL = struct.Struct("<I")
_T = TypeVar("_T")


def encode(value: object) -> bytes:
    """The format version, the value as MessagePack, and a checksum."""
    return sealed(bytes([FORMAT]) + msgspec.msgpack.encode(value, enc_hook=_to_plain))


def decode(data: bytes, as_type: type[_T], what: str) -> _T:
    if data and data[0] > FORMAT:
        raise StateError(
            f"{what} is in format {data[0]}, and this release reads up to format {FORMAT}. "
            "Upgrade hawkes-streamer, or the data is damaged."
        )
    try:
        return msgspec.msgpack.decode(unsealed(data)[1:], type=as_type, dec_hook=_from_plain)
    except (ValueError, TypeError, msgspec.MsgspecError) as error:
        raise damaged(what, error) from error


def damaged(what: str, cause: object) -> StateError:
    return StateError(
        f"{what} is damaged ({cause}). Restore Redis from a backup, or start over with "
        "`streamer reset`."
    )


def sealed(content: bytes) -> bytes:
    """Append a checksum."""
    return content + _SEAL.pack(zlib.crc32(content))


def unsealed(data: bytes) -> memoryview:
    content = memoryview(data)[:-4]
    if _SEAL.pack(zlib.crc32(content)) != data[-4:]:
        raise ValueError("its checksum is wrong")
    return content


def dtype_of(description: Any) -> np.dtype[Any]:
    if isinstance(description, str):
        return np.dtype(description)
    return np.dtype([(name, kind, *map(tuple, shape)) for name, kind, *shape in description])


def _to_plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return dtype_to_descr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


def _from_plain(as_type: type, value: Any) -> Array:
    description, shape, content = value
    # `frombuffer` refuses object arrays, so stored bytes never become pointers.
    return np.frombuffer(bytearray(content), dtype_of(description)).reshape(shape)
