"""An earlier commit, installed beside the present source."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from hasgpu import InputError

ROOT = Path(__file__).resolve().parents[2]


class Version:
    """A source tree with caches of its own, which start empty. It uses this environment's libraries."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self.scratch = scratch
        scratch.mkdir()
        compileall.compile_dir(source / "hasgpu", quiet=2)  # as installing it would
        # Earlier commits compile with Inductor too.
        caches = {name: str(scratch / name) for name in ("HASGPU_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR", "TMPDIR")}
        Path(caches["TMPDIR"]).mkdir()
        paths = filter(None, (str(source), os.environ.get("PYTHONPATH")))  # clusters give libraries that way
        self.env = os.environ | caches | {"PYTHONPATH": os.pathsep.join(paths)}

    def python(self, *arguments: str) -> tuple[float, str]:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], cwd=self.scratch, env=self.env, capture_output=True, text=True
        )
        if done.returncode:
            raise InputError(f"{self.scratch.name} failed: {done.stderr[-500:]}")
        return time.perf_counter() - start, done.stdout


def installed(commit: str, folder: Path) -> Path:
    done = subprocess.run(["git", "archive", "--end-of-options", commit], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise InputError(f"commit is {commit!r}; it must be in this clone's history ({done.stderr.decode().strip()}).")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder
