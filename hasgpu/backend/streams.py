"""Counter-based random numbers: each is a pure function of a key, a row and a column.

A key is made from (seed, drop, purpose, iteration), so no number depends on the batch, on the order
of calls or on compilation. Changing this file changes every drop, and stored runs rely on those.
"""

import hashlib
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import stored

_WORD = 0xFFFFFFFF


class Key(NamedTuple):
    """Two 32-bit words for each drop."""

    row: Tensor
    column: Tensor


def _mix(word: Tensor) -> Tensor:
    """A 32-bit bijection. Its products stay below 2^63, as signed overflow is undefined in C++."""
    word = ((word ^ (word >> 16)) * 0x21F0AAAD) & _WORD
    word = ((word ^ (word >> 15)) * 0x735A2D97) & _WORD
    return word ^ (word >> 15)


def make_key(seed: int, purpose: str, drop: Tensor) -> Key:
    """A key shaped like `drop`, which holds the drops' numbers."""
    digest = int.from_bytes(hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=8).digest(), "big")
    return fold(Key(torch.full_like(drop, digest >> 32), torch.full_like(drop, digest & _WORD)), drop)


def fold(key: Key, counter: Tensor | int) -> Key:
    """Another key for each value of a counter below 2^32."""
    column = stored(key.column ^ _mix(key.row ^ counter))
    return Key(stored(key.row ^ _mix(column)), column)


def part(key: Key, number: int) -> Key:
    """One of 16 keys for rows below 2^28. Unlike a fold, it costs nothing."""
    return key._replace(row=key.row ^ (number << 28))


def bits(key: Key, row: Tensor | int, column: Tensor | int) -> Tensor:
    """32 random bits for each pair of row and column, broadcast."""
    return _mix(_mix(key.row ^ row) ^ _mix(key.column ^ column))


def uniform(key: Key, row: Tensor | int, column: Tensor | int) -> Tensor:
    """float32 in [0, 1)."""
    return (bits(key, row, column) >> 8).to(torch.int32).to(torch.float32) * 2.0**-24


def uniform_pair(key: Key, row: Tensor | int, column: Tensor | int) -> tuple[Tensor, Tensor]:
    """Two float32 in (0, 1) of 15 bits each. Rows and columns are mixed apart, so a pair costs one mix."""
    word = (_mix(stored(_mix(key.row ^ row)) ^ stored(_mix(key.column ^ column))) >> 2).to(torch.int32)
    return ((word >> 15).to(torch.float32) + 0.5) * 2.0**-15, ((word & 0x7FFF).to(torch.float32) + 0.5) * 2.0**-15


def uniform64(key: Key, row: Tensor | int, column: Tensor | int) -> Tensor:
    """float64 in (0, 1)."""
    return (bits(key, row, column).to(torch.float64) + 0.5) * 2.0**-32


def below(count: Tensor | int, draw: Tensor) -> Tensor:
    """A whole number from 0 to count - 1, from a draw in [0, 1)."""
    return (draw * count).to(torch.int32)
