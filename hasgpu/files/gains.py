"""From an array as it was published to linear power gains, as [drop, device, station]."""

from collections.abc import Sequence

import numpy as np

from hasgpu.errors import InputError
from hasgpu.files.arrays import Array

AXES = ("drop", "device", "station")
UNITS = ("linear", "db", "loss_db")


def arranged(array: Array, axes: Sequence[str]) -> Array:
    """An axis that is not named has one entry. Axes of one entry may go unnamed, as MATLAB has no 1-D arrays."""
    shape = list(array.shape)
    array = array.squeeze() if array.ndim > len(axes) else array
    if array.ndim != len(axes) or not array.size:
        example = {
            1: "[device]",
            2: "[drop,device] for one station, or [device,station] for one drop",
        }.get(len(shape), "[drop,device,station], in the array's order. Average or pick along any other axis first")
        raise InputError(
            f"the array has the shape {shape}, and scenario.axes is [{','.join(axes)}]. "
            + (f"Set scenario.axes to name each of its axes, as in {example}." if array.size else "It is empty.")
        )
    order = [*axes, *(axis for axis in AXES if axis not in axes)]
    return array[(..., *[None] * (len(AXES) - len(axes)))].transpose([order.index(axis) for axis in AXES])


def _refuse(values: Array, bad: Array, remedy: str) -> None:
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        place = ", ".join(f"{axis} {number}" for axis, number in zip(AXES, index, strict=True))
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:.4g}"
        raise InputError(f"the value at {place} is {value} ({bad.sum()} of {bad.size} are like it). {remedy}")


@np.errstate(all="ignore")
def linear(values: Array, unit: str) -> Array:
    """Complex values are amplitudes."""
    _refuse(
        values,
        np.isnan(values),
        "Write a blocked link as a gain of 0, leave such entries out with drops or scenario.devices, or choose"
        " another array with scenario.variable.",
    )
    if np.iscomplexobj(values):
        if unit != "linear":
            raise InputError(f"the values are complex amplitudes, so scenario.gain_unit must be linear, not {unit}.")
        gain = np.abs(values.astype(np.complex128)) ** 2
        _refuse(values, gain > 1, "An amplitude includes the path loss, so its modulus is at most 1. Scale the array.")
        return gain
    values = values.astype(np.float64)
    if unit == "linear":
        _refuse(values, values < 0, "A power gain is never negative. If these are dB, set scenario.gain_unit=db.")
        _refuse(
            values,
            values > 1,
            "A power gain includes the path loss, so it is at most 1. If these are losses in dB, set"
            " scenario.gain_unit=loss_db.",
        )
        return values
    gain_db, other = (values, "loss_db") if unit == "db" else (-values, "db")
    _refuse(values, gain_db > 0, f"As {unit}, that channel would amplify. Set scenario.gain_unit to {other} or linear.")
    return np.power(10, gain_db / 10)
