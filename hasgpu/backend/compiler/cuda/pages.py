"""A block's planes, gathered into pages, and which of those lie in shared memory.

A page holds planes of one shape, as [row, plane, lane]. So one address serves them all, however many rows there are.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from hasgpu.backend.compiler.cuda.buffers import Buffers, OfATensor, Plane
from hasgpu.backend.compiler.cuda.schedule import Schedule, Shape, reads_anywhere

_BYTES = {"bool": 1, "i32": 4, "u32": 4, "f32": 4, "i64": 8, "f64": 8}
_ALIGNMENT = 128  # a line of the cache
# Planes in a page with rows and lanes: few, so that shared memory can be filled well. An odd number puts neighbouring
# rows in different banks.
_WIDE_PAGES = (5, 3, 1)
_MOST_FIXED_BYTES = 16_384
_WAITED_FOR = 8  # how much more an access counts in a reduction, where no other warp hides its latency


class Page(NamedTuple):
    kind: str
    shape: Shape
    planes: list[Plane]
    stride: int  # values from one row to the next
    heat: float  # how often a step touches each of its values
    is_fixed: bool  # in shared memory, at a place that the compiler knows

    def bytes(self, rows: int) -> int:
        return math.ceil(rows * self.stride * _BYTES[self.kind] / _ALIGNMENT) * _ALIGNMENT


def _heat(buffers: Buffers, schedule: Schedule, lanes: int) -> Counter[Plane | OfATensor]:
    heat, home = Counter[Plane | OfATensor](), buffers.home
    for loop, nodes in schedule.loops.items():
        for node in nodes:
            for touched in (node, *reads_anywhere(node)):
                if touched in home:
                    heat[home[touched]] += lanes if loop.shape.wide and not touched.wide else 1
    for node in itertools.chain(*schedule.reductions.values()):
        for plane in (*(home[each] for each in (node, *node.operands)), *buffers.workspace.get(node, ())):
            heat[plane] += _WAITED_FOR
    return heat


def _read_by_column(buffers: Buffers, schedule: Schedule) -> set[Plane | OfATensor]:
    """Where neighbouring threads read the same lane of neighbouring rows."""
    narrow = (node for node in schedule.written if node.op in ("over_lanes", "from_lanes") and not node.wide)
    return {buffers.home[node.operands[0]] for node in narrow}


def _split(planes: list[Plane], shape: Shape) -> Iterator[list[Plane]]:
    counts = _WIDE_PAGES if shape.wide and shape.rows is not None else [len(planes)]
    while planes:
        count = next(each for each in counts if each <= len(planes))
        yield planes[:count]
        planes = planes[count:]


def pages(buffers: Buffers, schedule: Schedule, lanes: int) -> list[Page]:
    """The hottest first."""
    heat, by_column = _heat(buffers, schedule, lanes), _read_by_column(buffers, schedule)
    alike: dict[tuple[str, Shape], list[Plane]] = defaultdict(list)
    for plane in sorted(buffers.planes, key=lambda plane: -heat[plane]):
        alike[plane.kind, plane.shape].append(plane)
    found: list[Page] = []
    for (kind, shape), planes in alike.items():
        for own in _split(planes, shape):
            stride = len(own) * (lanes if shape.wide else 1)
            if not shape.wide or by_column.intersection(own):
                stride |= 1  # else a column would lie in one bank
            found.append(Page(kind, shape, own, stride, sum(heat[plane] for plane in own) / len(own), False))
    have_room = sum(page.bytes(1) for page in found if page.shape.rows is None) <= _MOST_FIXED_BYTES
    found = [page._replace(is_fixed=have_room and page.shape.rows is None) for page in found]
    return sorted(found, key=lambda page: (page.is_fixed, page.shape.rows is not None, -page.heat))
