"""Figures as PNG and PDF."""

import contextlib
import hashlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import fontTools.subset
import matplotlib.backends.backend_agg
import matplotlib.backends.backend_pdf  # now, and not in each fork
import matplotlib.style
from matplotlib import font_manager
from matplotlib.figure import Figure

from hasgpu.backend.system import cache
from hasgpu.files import storage
from hasgpu.reports import style
from hasgpu.reports.board import Picture

Drawing = Callable[[], Iterable[style.Drawn]]

_DPI = 150
_PNG = {"compress_level": 3}  # the usual 6 takes twice as long
_FAMILY = "DejaVu Sans"
_USUAL_CHARACTERS = "".join(map(chr, range(32, 127))) + "±×−–…λ"


def _with_the_usual_characters(font_file: Path) -> bytes:
    options = fontTools.subset.Options(legacy_kern=True, glyph_names=True, notdef_outline=True)
    options.drop_tables += ["FFTM", "MATH", "GDEF", "GPOS", "GSUB"]  # the older table of kerning stays
    with fontTools.subset.load_font(font_file, options, dontLoadGlyphNames=False) as font:
        cutter = fontTools.subset.Subsetter(options)
        cutter.populate(text=_USUAL_CHARACTERS)
        cutter.subset(font)
        font.save(content := io.BytesIO())
    return content.getvalue()


@contextlib.contextmanager
def _small_font() -> Iterator[str]:
    """The name of a family that has only the usual characters. Each PDF embeds from it ten times as fast."""
    whole = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    key = hashlib.sha256(whole.read_bytes() + _USUAL_CHARACTERS.encode()).hexdigest()[:40]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, whole.name)).write_bytes(cache.fetch(key, lambda: _with_the_usual_characters(whole)))
        entry = font_manager.FontEntry(str(path), name=Path(folder).name, weight=400, size="scalable")
        font_manager.fontManager.ttflist.append(entry)
        try:
            yield entry.name
        finally:
            font_manager.fontManager.ttflist.remove(entry)


def _as_bytes(figure: Figure, file_format: str, **options: Any) -> bytes:
    figure.savefig(content := io.BytesIO(), format=file_format, **options)
    return content.getvalue()


def _lay_out(figure: Figure) -> None:
    """Once for both formats. While a figure has any layout engine, even "none", saving draws it twice."""
    figure.set_dpi(_DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def paint(folder: Path, drawing: Drawing, dpi: int = _DPI) -> list[Picture]:
    """Makes the drawing's figures, and saves them in this folder."""
    pictures = []
    for name, caption, figure in drawing():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            _lay_out(figure)
            png = _as_bytes(figure, "png", dpi=dpi, pil_kwargs=_PNG)
            pdf = _as_bytes(figure, "pdf", metadata={"CreationDate": None})
        storage.write(folder / f"{name}.png", png)
        storage.write(folder / f"{name}.pdf", pdf)
        pictures.append(Picture(name, caption, png))
    return pictures


@contextlib.contextmanager
def in_our_style() -> Iterator[None]:
    """For making figures and painting them."""
    with contextlib.ExitStack() as stack:
        families = [_FAMILY]
        with contextlib.suppress(OSError):  # the temporary folder is full, or Matplotlib has no fonts of its own
            families.insert(0, stack.enter_context(_small_font()))
        stack.enter_context(matplotlib.style.context(["default", style.RC, {"font.family": families}]))
        yield
