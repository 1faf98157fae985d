"""From tables of positions to the macro cell and the sites and users around it."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hasgpu.errors import InputError
from hasgpu.files.places.positions import Positions
from hasgpu.model.channel import map_around
from hasgpu.model.drops import Sites

log = logging.getLogger(__name__)


def _around(centre: Tensor, positions: Positions) -> tuple[Tensor, Tensor]:
    """Metres east and north of the centre, and the distance from it."""
    mapped = map_around(centre, positions.points) if positions.on_sphere else positions.points - centre
    return mapped, mapped.norm(dim=-1)


def _median(positions: Positions) -> Tensor:
    points = positions.points.numpy().copy()
    if positions.on_sphere:  # a network may straddle the 180th meridian
        middle = np.angle(np.exp(1j * np.deg2rad(points[:, 1])).sum(), deg=True)
        points[:, 1] += 360 * np.round((middle - points[:, 1]) / 360)
    return torch.from_numpy(np.median(points, axis=0))


def _in_range(macro: Tensor, positions: Positions, radius_m: float) -> Tensor:
    """Nearest first, so that the order of a file's rows changes no drop."""
    mapped, distance = _around(macro, positions)
    mapped, distance = mapped[distance <= radius_m], distance[distance <= radius_m]
    keys = torch.stack([mapped[:, 0], mapped[:, 1], distance]).round(decimals=3)
    return mapped[np.lexsort(keys.numpy())]


def select_sites(
    stations: Positions, users: Positions | None, centre: Sequence[float] | None, radius_m: float
) -> Sites:
    if users and users.on_sphere != stations.on_sphere:
        raise InputError(
            "One of scenario.stations and scenario.users is in degrees and one in lengths; they must agree."
            " If x and y were misread, set scenario.unit."
        )
    if centre and stations.on_sphere and (abs(centre[0]) > 90 or abs(centre[1]) > 360):
        raise InputError(
            f"scenario.centre is {list(centre)}; it must be [latitude, longitude] in degrees, in that order."
        )
    # To a millimetre, so that two spellings of one position are one site.
    rounded = stations.points.round(decimals=8 if stations.on_sphere else 3) + 0.0
    distinct = stations._replace(points=stations.points[np.unique(rounded.numpy(), axis=0, return_index=True)[1]])
    wanted = torch.tensor(centre, dtype=torch.float64) if centre else _median(distinct)
    offset_m, nearest = _around(wanted, distinct)[1].min(0)
    macro = distinct.points[nearest]
    small_cells = _in_range(macro, distinct, radius_m)[1:]
    log.info(
        "Sites: %d rows, %d merged at the same position. The macro cell is at (%.8g, %.8g), %.0f m from the centre;"
        " %d other sites are within %g m, and %d beyond it are left out.",
        *(len(rounded), len(rounded) - len(distinct.points), *macro.tolist(), offset_m),
        *(len(small_cells), radius_m, len(distinct.points) - 1 - len(small_cells)),
    )
    if users is None:
        return Sites(small_cells, None, stations.on_sphere)
    near = _in_range(macro, users, radius_m)
    log.info(
        "Users: %d are within %g m, and %d beyond it are left out.", len(near), radius_m, len(users.points) - len(near)
    )
    return Sites(small_cells, near, stations.on_sphere)
