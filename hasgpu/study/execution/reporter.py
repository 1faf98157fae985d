"""Has a run's report made while solving goes on, by a child. Without one, this process makes it at the end."""

import contextlib
import functools
import time
from typing import Any

from hasgpu.backend.system import forks, resources
from hasgpu.backend.system.children import Child, Ended, Parent
from hasgpu.messages import warn
from hasgpu.reports.progress import Progress, Status
from hasgpu.study.execution.planning import Plan
from hasgpu.study.store import folder
from hasgpu.study.store.folder import Run

_CURVES_EVERY_S = 60


def _publisher(run: Run) -> Any:
    from hasgpu.study.outputs.publish import Publisher  # its libraries take seconds to import

    return Publisher(run, run.study.run.figures)


def _serve(run: Run, spare_cores: int, parent: Parent) -> None:
    """Each request names a method of Publisher. The answers are text for the terminal, and then None."""
    publisher = _publisher(run)
    for method, argument in parent.requests:
        if method == "finish":
            run.attempts = argument
            publisher.finish(parent.answer)
            return parent.answer(None)
        getattr(publisher, method)(argument)
        while not parent.has_asked_more() and publisher.make_some(spare_cores):
            pass


class Reporter(contextlib.ExitStack):
    def __init__(self, run: Run, plan: Plan) -> None:
        """Before any thread, as it may fork."""
        super().__init__()
        self._run, self._curves_written = run, time.time()
        self._child: Child | None = None
        cores = resources.workers(run.study.run.workers)
        spare_cores = cores if plan.on_the_card else max(cores - plan.workers, 1)
        if forks.can_fork() and cores > 1:
            with contextlib.suppress(OSError):  # no more processes are allowed
                self._child = self.enter_context(forks.fork(functools.partial(_serve, run, spare_cores)))

    def point_finished(self, point: int) -> None:
        if self._child:
            self._child.send(("point_finished", point))

    def keep_curves_current(self) -> None:
        """In TensorBoard, during a long run."""
        if time.time() - (since := self._curves_written) > _CURVES_EVERY_S:
            if self._child:
                self._child.send(("write_curves", since))
            else:
                _publisher(self._run).write_curves(since)
            self._curves_written = time.time()

    def finish(self) -> None:
        said = set()

        def say(text: str) -> None:
            if text not in said:
                print(text, flush=True)
            said.add(text)

        with Progress(lambda: Status(1, None, "writing the report"), quiet_s=10):
            if self._child:
                self._child.send(("finish", self._run.attempts))
                try:
                    for text in iter(self._child.receive, None):
                        say(text)
                    return
                except Ended as cause:
                    warn(f"The process that writes the report has ended ({cause}). The main process tries again.")
                folder.remove_partial_files(self._run.path)
            _publisher(self._run).finish(say)
