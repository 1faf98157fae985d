"""Many devices move in one step, if no two moves share a station. A random claim decides between them."""

import torch
from torch import Tensor

from hasgpu.backend.layout import IOT_DEVICE, at_least, stored, take

_DEVICE_BITS = 17  # of a claim, which name its device; the rest are random


def claim_of(priority: Tensor, device: Tensor) -> Tensor:
    """Above 0, and different for each device."""
    random_bits = (priority * 2.0 ** (30 - _DEVICE_BITS)).to(torch.int32)
    return stored((random_bits << _DEVICE_BITS) + device + 1)


def claimant(claims: Tensor) -> Tensor:
    """Device 0 where there is no claim."""
    return stored(at_least((claims & (2**_DEVICE_BITS - 1)) - 1, 0))


def at(values: Tensor, index: Tensor) -> Tensor:
    """Of the given device, or station."""
    return stored(take(values, IOT_DEVICE, index))
