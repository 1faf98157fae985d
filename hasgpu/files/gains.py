"""From an array as it was published to linear power gains, as [drop, device, station]."""

from collections.abc import Sequence

import numpy as np

from hasgpu.errors import InputError
from hasgpu.files.arrays import Array
from hasgpu.messages import warn

AXES = ("drop", "device", "station")
UNITS = ("linear", "db", "loss_db")

_USELESS_SNR = 1e-5  # at top power: 20 MHz then carry 300 bit/s
_GAIN_AT_A_METRE = 1e-4  # in free space at 2.4 GHz
_MOST = 0.5  # of the devices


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


def _refuse_a_mark(values: Array, unit: str) -> None:
    """Levels in dB have one sign. One value of the other, as 100 among dBm, stands for a link that is not heard."""
    finite = values[np.isfinite(values)]
    for odd, usual, fitting in ((finite > 0, finite < 0, "db"), (finite < 0, finite > 0, "loss_db")):
        marks = np.unique(finite[odd])
        if len(marks) == 1 and (unit == fitting or len(np.unique(finite[usual])) > 1) and usual.any():
            blocked = "-inf" if fitting == "db" else "inf"
            remedy = f"It looks like a mark for no link. Write {blocked} for that, with scenario.gain_unit={fitting}."
            _refuse(values, values == marks[0], remedy)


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
            " scenario.gain_unit=loss_db. Invert linear losses, and multiply gains over noise by the noise.",
        )
        return values
    _refuse_a_mark(values, unit)
    gain_db, other = (values, "loss_db") if unit == "db" else (-values, "db")
    amplifies = f"As {unit}, that channel would amplify. Set scenario.gain_unit to {other} or linear."
    _refuse(values, gain_db > 0, f"{amplifies} If these are gains over noise, add the noise in dBW to them.")
    return np.power(10, gain_db / 10)


def warn_if_absurd(path: object, gain: Array, snr_per_gain: Array | float, remedy: str) -> None:
    """Judged by each device's best link. `snr_per_gain` is the top power over the noise."""
    best = gain.max(-1)
    if np.mean(best * snr_per_gain < _USELESS_SNR) > _MOST:
        doubt = "most devices have no link that could carry a task, as if these were linear losses or in another unit"
    elif np.mean(best > _GAIN_AT_A_METRE) >= _MOST:
        doubt = (
            "most devices have a link with less loss than a metre of free space, as if these were gains over noise, or"
            " lacked the path loss"
        )
    else:
        return
    warn(f"{path}: {doubt}. {remedy}", once=True, bears_on_numbers=True)
