"""The 64-bit XXH3 hash of short texts, as a kernel. Its constants are the specification's."""

from typing import Any

import numpy as np

from models.numerics.arrays import Array, Ints
from models.numerics.kernels import helper, kernel, unsigned, wide_product, word_at

LONGEST = 128
"""The longest text, in bytes, that the kernel hashes. Longer ones are left to the library."""

_SECRET = np.frombuffer(
    bytes.fromhex(
        "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
        "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
        "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
        "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
    ),
    np.dtype("<u8"),
)
_PRIMES = np.array([0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)
_MIXERS = np.array([0x165667919E3779F9, 0x9FB21C651E98DF25], np.uint64)


@kernel
def hash_spans(data: Array, starts: Ints, ends: Ints) -> Array:
    hashes = np.zeros(len(starts), np.uint64)
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        size = end - start
        if size == 0:
            hashes[row] = _xxh64_avalanche(_SECRET[7] ^ _SECRET[8])
        elif size < 4:
            packed = data[start] << 16 | data[start + size // 2] << 24 | data[end - 1] | size << 8
            bitflip = unsigned(np.uint32(_xorshift(_SECRET[0], 32)))
            hashes[row] = _xxh64_avalanche(unsigned(packed) ^ bitflip)
        elif size <= 8:
            first, last = word_at(data, start, np.uint32), word_at(data, end - 4, np.uint32)
            x = (first << unsigned(32) | last) ^ _SECRET[1] ^ _SECRET[2]
            x = (x ^ _rotated(x, 49) ^ _rotated(x, 24)) * _MIXERS[1]
            x = (x ^ ((x >> unsigned(35)) + unsigned(size))) * _MIXERS[1]
            hashes[row] = _xorshift(x, 28)
        elif size <= 16:
            low = word_at(data, start, np.uint64) ^ _SECRET[3] ^ _SECRET[4]
            high = word_at(data, end - 8, np.uint64) ^ _SECRET[5] ^ _SECRET[6]
            x = unsigned(size) + _byteswap(low) + high + wide_product(low, high)
            hashes[row] = _avalanche(x)
        elif size <= LONGEST:
            x = unsigned(size) * _PRIMES[0]
            for part in range(2 * ((size + 31) // 32)):
                at = end - 8 * (part + 1) if part % 2 else start + 8 * part
                low = word_at(data, at, np.uint64) ^ _SECRET[2 * part]
                x += wide_product(low, word_at(data, at + 8, np.uint64) ^ _SECRET[2 * part + 1])
            hashes[row] = _avalanche(x)
    return hashes


@helper
def _xorshift(x: Any, bits: int) -> Any:
    return x ^ (x >> unsigned(bits))


@helper
def _rotated(x: Any, bits: int) -> Any:
    return x << unsigned(bits) | x >> unsigned(64 - bits)


@helper
def _byteswap(x: Any) -> Any:
    result = unsigned(0)
    for byte in range(8):
        result = result << unsigned(8) | x >> unsigned(8 * byte) & unsigned(0xFF)
    return result


@helper
def _xxh64_avalanche(x: Any) -> Any:
    return _xorshift(_xorshift(_xorshift(x, 33) * _PRIMES[1], 29) * _PRIMES[2], 32)


@helper
def _avalanche(x: Any) -> Any:
    return _xorshift(_xorshift(x, 37) * _MIXERS[0], 32)
