"""A bar on a terminal, and plain lines in a log file. A thread keeps both alive through any long wait."""

import contextlib
import logging
import shutil
import sys
import threading
import time
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

LINE_EVERY_S, _REDRAW_S = 15.0, 0.5


class Status(NamedTuple):
    done: float  # from 0 to 1
    left_s: float | None
    doing: str


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}" if minutes >= 60 else f"{minutes:02}:{seconds:02}"


class Progress:
    """Shows what `status` says, after `quiet_s`. One inside another shows nothing."""

    silenced: ClassVar = False

    def __init__(self, status: Callable[[], Status], quiet_s: float = 0) -> None:
        self._status, self._quiet_s, self._began = status, quiet_s, time.monotonic()
        self._ended, self._inner = threading.Event(), Progress.silenced
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        if not self._inner:
            Progress.silenced = True
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if not self._inner:
            Progress.silenced = False
            self._thread.join()

    def _line(self) -> tuple[float, str]:
        done, left_s, doing = self._status()
        return (
            done,
            f"{_clock(time.monotonic() - self._began)} gone, {'?' if left_s is None else _clock(left_s)} left; {doing}",
        )

    def _show(self) -> None:
        if self._ended.wait(self._quiet_s):
            return
        with contextlib.suppress(OSError):  # the reader has gone
            self._draw_bar() if sys.stderr.isatty() else self._print_lines()

    def _print_lines(self) -> None:
        ended, wait_s = False, min(LINE_EVERY_S, 3.0)
        while not ended:
            ended, wait_s = self._ended.wait(wait_s), LINE_EVERY_S
            print("{:4.0%} {}".format(*self._line()), file=sys.stderr, flush=True)

    def _draw_bar(self) -> None:
        from tqdm import tqdm
        from tqdm.contrib.logging import logging_redirect_tqdm

        columns, lines = shutil.get_terminal_size()  # tqdm hides in a terminal that reports no size
        bar = tqdm(total=1, ncols=columns - 1, nrows=lines, bar_format="{percentage:3.0f}%|{bar:20}| {desc}")
        log = logging.getLogger("hasgpu")
        with bar, logging_redirect_tqdm([log] if log.handlers else []):
            ended = False
            while not ended:
                ended = self._ended.wait(_REDRAW_S)
                bar.n, text = self._line()
                bar.set_description_str(text)
