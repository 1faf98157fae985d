"""python -m experiments.ray_traced: channels from Sionna's ray tracer, in the middle of Munich, to a report.

It needs pip install '.[sionna]'. On a CPU, Sionna also needs a recent LLVM library, such as 19.
"""

import dataclasses
import io
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from experiments.options import from_command_line
from hasgpu import InputError, console
from hasgpu.files import storage
from hasgpu.settings import whole

MACRO_M = (8.5, 21.0, 27.0)  # on a roof: east, north and height
DEVICE_HEIGHT_M, SMALL_CELL_HEIGHT_M, CELL_M, SIDE_M = 1.5, 6.0, 4.0, 500.0


@dataclasses.dataclass
class Options:
    drops: int = 16
    devices: int = 20
    small_cells: int = 8
    rays: int = 1_000_000  # from each station
    seed: int = 0
    output_dir: str = "outputs/ray_traced"


def _radio_map(scene: Any, rt: Any, stations: list[Any], options: Options) -> tuple[Any, Any]:
    """The gain of each station in each cell of the ground, and the cells' centres. No path is a gain of 0."""
    for name in list(scene.transmitters):
        scene.remove(name)
    for number, position in enumerate(stations):
        scene.add(rt.Transmitter(f"station-{number}", position=list(map(float, position))))
    traced = rt.RadioMapSolver()(
        scene,
        center=[*MACRO_M[:2], DEVICE_HEIGHT_M],
        orientation=[0, 0, 0],
        size=[SIDE_M, SIDE_M],
        cell_size=[CELL_M, CELL_M],
        samples_per_tx=options.rays,
        max_depth=4,
        refraction=False,  # so that no ray ends up indoors
        seed=options.seed,
    )
    return traced.path_gain.numpy().reshape(len(stations), -1), traced.cell_centers.numpy().reshape(-1, 3)


def trace(options: Options) -> Any:
    """As [drop, device, station]. A channel is the same both ways, so the stations' maps give the uplink."""
    try:
        from sionna import rt
    except ImportError as error:
        raise InputError(f"Sionna does not load ({error}). pip install '.[sionna]'; a CPU also needs LLVM.") from None
    scene, chance = rt.load_scene(rt.scene.munich), np.random.default_rng(options.seed)
    scene.frequency = 3.5e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    gain, centres = _radio_map(scene, rt, [MACRO_M], options)
    posts = [[*centre[:2], SMALL_CELL_HEIGHT_M] for centre in chance.choice(centres[gain[0] > 0], options.small_cells)]
    gain, _ = _radio_map(scene, rt, [MACRO_M, *posts], options)
    return chance.choice(gain.T[gain.any(0)], (options.drops, options.devices))


def _main() -> None:
    options = from_command_line(Options)
    for key, least in (("drops", 1), ("devices", 1), ("small_cells", 0), ("rays", 10_000), ("seed", 0)):
        whole(least, 10**8).check(key, getattr(options, key))
    gain, folder = trace(options), Path(options.output_dir)
    np.save(content := io.BytesIO(), gain)
    storage.write(folder / "gains.npy", content.getvalue())
    print(
        f"{folder / 'gains.npy'}: {list(gain.shape)}, with {np.mean(gain == 0):.0%} of the links blocked.", flush=True
    )
    keys = ["scenario=gains", "scenario.gains=gains.npy", f"drops={options.drops}", "output_dir=run"]
    if status := subprocess.run([sys.executable, "-m", "hasgpu.run", *keys], cwd=folder).returncode:
        sys.exit(status)
    print(f"The report is {folder / 'run' / 'report.html'}")


if __name__ == "__main__":
    with console.command():
        _main()
