"""A bar on a terminal, and plain lines in a log file."""

import contextlib
import logging
import shutil
import sys
import time
from typing import Self

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

_LINE_EVERY_S = 15


class Progress(contextlib.ExitStack):
    def __init__(self, total: int) -> None:
        super().__init__()
        self.total, self.doing = total, ""
        self.began = time.monotonic()
        self.paused_s, self.printed, self.printed_done = 0.0, -float("inf"), -1
        columns, lines = shutil.get_terminal_size()  # tqdm hides in a terminal that reports no size
        self.bar = tqdm(
            total=total,
            ncols=columns - 1,
            nrows=lines,
            bar_format="{percentage:3.0f}%|{bar:20}| {desc}",
            disable=not (total and sys.stderr.isatty()),
        )
        self.left = "?"

    def __enter__(self) -> Self:
        self.callback(self.bar.close)
        if not self.bar.disable:
            self.enter_context(logging_redirect_tqdm([logging.getLogger("hasgpu")]))
        return self

    def _status(self) -> str:
        return f"{tqdm.format_interval(time.monotonic() - self.began)} gone, {self.left} left; {self.doing}"

    def describe(self, doing: str) -> None:
        self.doing = doing
        self.bar.set_description_str(self._status())

    def reach(self, done: int, not_counting_s: float = 0) -> None:
        """Time spent compiling says nothing about the time that is left."""
        if not self.total or not done:
            return
        now = time.monotonic()
        self.paused_s += not_counting_s
        self.left = tqdm.format_interval((now - self.began - self.paused_s) * (self.total - done) / done)
        self.bar.update(done - self.bar.n)
        self.describe(self.doing)
        if (
            self.bar.disable
            and done != self.printed_done
            and (now - self.printed > _LINE_EVERY_S or done == self.total)
        ):
            print(f"{done / self.total:4.0%} {self._status()}", file=sys.stderr, flush=True)
            self.printed, self.printed_done = now, done
