"""The generated code, for people to read."""

import os
import re
from pathlib import Path

from hasgpu.backend.compiler.program import Program
from hasgpu.messages import warn

VARIABLE = "HASGPU_SOURCE_DIR"


def write_if_asked(program: Program) -> None:
    """For both targets, whichever one runs."""
    if not (folder := os.environ.get(VARIABLE)):
        return
    from hasgpu.backend.compiler.cpu import source as cpu
    from hasgpu.backend.compiler.cuda import source as cuda

    stem = re.sub(r"[^\w.]", "", f"{program.name}.{program.digest[:8]}")
    files = {f"{stem}.cpp": cpu.source(program), f"{stem}.cu": cuda.source(program)} | cpu.HEADERS | cuda.HEADERS
    try:
        (path := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (path / name).write_text(text, encoding="utf-8")
    except OSError as error:
        warn(f"{VARIABLE} is {folder}, which cannot be written: {error.strerror}.", once=True)
