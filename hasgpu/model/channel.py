"""Table I: path loss and shadowing."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

EARTH_RADIUS_M = 6_371_000.0
_LEAST_GAIN = 1e-300


class PathLoss(NamedTuple):
    at_1km_db: float
    per_decade_db: float
    min_distance_m: float

    def db(self, distance_m: Tensor) -> Tensor:
        return self.at_1km_db + self.per_decade_db * torch.log10(distance_m.clamp(min=self.min_distance_m) / 1000)


def watts(dbm: float) -> float:
    return float(10 ** (dbm / 10) / 1000)


def linear_gain(loss_db: Tensor) -> Tensor:
    """A passive channel never amplifies, however wide the shadowing is."""
    return torch.exp(loss_db * (-math.log(10) / 10)).clamp(_LEAST_GAIN, 1)


def scaled(gain: Tensor, factor: Tensor | float) -> Tensor:
    """A blocked link stays blocked, and any other stays open."""
    return torch.where(gain > 0, (gain * factor).clamp(_LEAST_GAIN, 1), 0)


def distances(
    devices: Float[Tensor, "... device 2"], stations: Float[Tensor, "... station 2"], on_sphere: bool
) -> Float[Tensor, "... device station"]:
    """Metres between positions given in metres east and north of the macro cell.

    On the sphere the positions are an azimuthal equidistant map, and distances are great circles.
    """
    if on_sphere:
        devices, stations = _in_space(devices), _in_space(stations)
    squares = [
        (a[..., :, None] - b[..., None, :]).square()
        for a, b in zip(devices.unbind(-1), stations.unbind(-1), strict=True)
    ]
    straight = sum(squares[1:], squares[0]).sqrt()
    return 2 * EARTH_RADIUS_M * torch.asin((straight / (2 * EARTH_RADIUS_M)).clamp(max=1)) if on_sphere else straight


def _in_space(mapped: Tensor) -> Tensor:
    angle = (mapped[..., :1].square() + mapped[..., 1:].square()).sqrt().clamp(min=1e-9) / EARTH_RADIUS_M
    return torch.cat([mapped * (torch.sin(angle) / angle), EARTH_RADIUS_M * torch.cos(angle)], -1)


def map_around(centre_deg: Float[Tensor, " 2"], points_deg: Float[Tensor, "point 2"]) -> Float[Tensor, "point 2"]:
    """(latitude, longitude) as metres east and north, true in distance and bearing from the centre."""
    lat0, lon0 = torch.deg2rad(centre_deg)
    lat, lon = torch.deg2rad(points_deg).unbind(-1)
    east = torch.cos(lat) * torch.sin(lon - lon0)
    north = torch.cos(lat0) * torch.sin(lat) - torch.sin(lat0) * torch.cos(lat) * torch.cos(lon - lon0)
    up = torch.sin(lat0) * torch.sin(lat) + torch.cos(lat0) * torch.cos(lat) * torch.cos(lon - lon0)
    distance, bearing = EARTH_RADIUS_M * torch.atan2(torch.hypot(east, north), up), torch.atan2(east, north)
    return torch.stack([distance * torch.sin(bearing), distance * torch.cos(bearing)], -1)
