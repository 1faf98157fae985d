"""What hasgpu says while it works. Every warning begins with "Warning:", in a command and in a user's program alike."""

import contextlib
import logging
from collections.abc import Iterator

log = logging.getLogger("hasgpu")

WARNING = "Warning: "
_said: set[str] = set()
_collections: list[list[str]] = []


def loggers() -> list[logging.Logger]:
    """All of hasgpu's that exist by now."""
    named = list(logging.root.manager.loggerDict.items())
    return [each for name, each in named if name.partition(".")[0] == "hasgpu" and isinstance(each, logging.Logger)]


def _is_new(message: str) -> bool:
    new = message not in _said
    _said.add(message)
    return new


def inform_once(message: str) -> None:
    if _is_new(message):
        log.info("%s", message)


def warn(message: str, *, once: bool = False, bears_on_numbers: bool = False) -> None:
    """A warning that bears on a run's numbers is stored with the run, and its report repeats it."""
    for collection in _collections if bears_on_numbers else ():
        if message not in collection:
            collection.append(message)
    if not once or _is_new(message):
        log.warning("%s%s", WARNING, message, extra={"bears_on_numbers": bears_on_numbers})


def say_again(level: int, text: str, bears_on_numbers: bool) -> None:
    """What a worker has said. Several may say the same."""
    if level < logging.WARNING:
        inform_once(text)
    else:
        warn(text.removeprefix(WARNING), once=True, bears_on_numbers=bears_on_numbers)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """The warnings that bear on numbers, from now on. One collection inside another starts with what that has."""
    _collections.append(list(_collections[-1]) if _collections else [])
    try:
        yield _collections[-1]
    finally:
        _collections.pop()
