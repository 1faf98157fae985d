"""How many blocks share a multiprocessor, and the threads and the shared memory that each gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hasgpu.backend.compiler.cuda.card import Card, Function

_WARP = 32
_SCHEDULERS, _REGISTERS_OF_A_SCHEDULER, _REGISTERS_AT_A_TIME = 4, 16_384, 8  # of a multiprocessor, on every card
_RESERVED_BYTES = 1024  # of shared memory, that the driver keeps in each block
_BYTES_AT_A_TIME = 256  # that a card hands out of it, at most
_MOST_BLOCKS = 8  # on a multiprocessor


class Placement(NamedTuple):
    places: list[int]  # of each page, as Launch in gpu.h has them
    shared_bytes: int
    scratch_bytes: int  # of global memory, for each block


def placement(page_bytes: Sequence[int], room: int) -> Placement:
    """In this order, each page goes into the `room` bytes of shared memory if it still fits."""
    places, shared, scratch = [], 0, 0
    for size in page_bytes:
        if shared + size <= room:
            places.append(~shared)
            shared += size
        else:
            places.append(scratch)
            scratch += size
    return Placement(places, shared, scratch)


class Blocks(NamedTuple):
    at_once: int  # on a multiprocessor
    threads: int
    placement: Placement


def blocks_for(card: Card, function: Function, drops: int, items: int, page_bytes: Sequence[int]) -> Blocks:
    """`items` is the length of the longest loop.

    As many as there are drops and shared memory for: one can then work while another is at a barrier.
    """
    registers = math.ceil(function.registers / _REGISTERS_AT_A_TIME) * _REGISTERS_AT_A_TIME
    warps = min(_SCHEDULERS * (_REGISTERS_OF_A_SCHEDULER // (registers * _WARP)), card.most_threads // _WARP)
    all_bytes, overhead = card.shared_bytes + _RESERVED_BYTES, function.fixed_bytes + _RESERVED_BYTES
    fitting = all_bytes // (sum(page_bytes) + overhead + _BYTES_AT_A_TIME)
    at_once = max(min(math.ceil(drops / card.multiprocessors), fitting, _MOST_BLOCKS), 1)
    needed = math.ceil(items / _WARP)
    rounds = math.ceil(needed / max(min(warps // at_once, function.most_threads // _WARP), 1))
    threads = _WARP * math.ceil(needed / rounds)
    room = all_bytes // at_once // _BYTES_AT_A_TIME * _BYTES_AT_A_TIME - overhead
    return Blocks(at_once, threads, placement(page_bytes, room))
