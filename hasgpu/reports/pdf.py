"""Figures as PDF. A child draws them beside its parent's PNGs, where there is a core for it."""

import contextlib
import io
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from hasgpu.backend import children


def as_bytes(figure: Figure, file_format: str, **options: Any) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(content := io.BytesIO(), format=file_format, **options)
    return content.getvalue()


def as_pdf(figure: Figure) -> bytes:
    return as_bytes(figure, "pdf", metadata={"CreationDate": None})


@contextlib.contextmanager
def drawing(in_a_child: bool) -> Iterator[Callable[[Figure], Callable[[], bytes]]]:
    """Gives a function that starts on a figure, and returns one that waits for the PDF."""
    with ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as stack:
        child = None
        with contextlib.suppress(OSError):
            child = stack.enter_context(children.start(__name__)) if in_a_child else None

        def ask(pipes: Any, request: object) -> bytes:
            children.send(pipes.stdin, request)
            return bytes(children.receive(pipes.stdout))

        def begin(figure: Figure) -> Callable[[], bytes]:
            settings = {key: value for key, value in dict.items(matplotlib.rcParams) if key != "backend"}
            asked = None
            with contextlib.suppress(AttributeError, pickle.PicklingError):  # as for a figure with a secondary axis
                asked = pool.submit(ask, child, pickle.dumps((figure, settings))) if child else None
            return lambda: asked.result() if asked and not asked.exception() else as_pdf(figure)

        yield begin


def serve() -> None:
    requests, answer = children.connect()
    for figure, settings in map(pickle.loads, requests):
        with matplotlib.rc_context(settings):
            answer(as_pdf(figure))
