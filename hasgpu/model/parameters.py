"""How a parameter of the model is declared. The declarations themselves are the fields of Scenario.

The checks, the drops, the config keys, the files and the values for older runs all follow from a declaration.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

from hasgpu.model.batch import Spec
from hasgpu.settings import Rule, interval, one_of, whole

# A parameter's axes after the drop.
FOR_THE_NETWORK = ()
BY_STATION = ("stations",)
BY_DEVICE = ("devices",)
BY_TASK = ("devices", "tasks")
BY_LINK = ("devices", "stations")

Range = float | list[float]  # drawn uniformly from [low, high]

# Marks a field that the paper does not have. A batch keeps it only where it is given, so that a program that
# goes through `fields` or `vars` meets nothing that is newer than itself.
if TYPE_CHECKING:
    _Value = TypeVar("_Value")
    Added = Annotated[_Value, "added"]
else:
    Added = dataclasses.InitVar


class Drawing(NamedTuple):
    """How a drop gets a parameter from the config."""

    keys: tuple[str, ...] = ()  # none stands for the parameter's own name
    stream: str | None = None  # of random numbers, if the key may be a range
    rule: Rule | None = None  # of a key that has another unit than the parameter
    converted: Callable[[Any], Any] = lambda value: value  # to the parameter's unit


def same(*key: str, **conversion: Any) -> Drawing:
    """One value everywhere."""
    return Drawing(key, **conversion)


def by_tier(macro_key: str, small_cell_key: str, stream: str | None = None) -> Drawing:
    """One value for the macro cell, and one for all small cells. With a stream, either may be a range."""
    return Drawing((macro_key, small_cell_key), stream)


def uniform(stream: str, *key: str, **conversion: Any) -> Drawing:
    """One value, or a range from which each is drawn. A stream of its own leaves all other draws as they were."""
    return Drawing(key, stream, **conversion)


class Key(NamedTuple):
    """Of the config."""

    name: str
    kind: Any  # its type
    rule: Rule


@dataclasses.dataclass(frozen=True)
class Parameter:
    spec: Spec | None  # its shape and range; None for a choice among words
    choices: tuple[str, ...]
    unit: str
    drawing: Drawing | None  # None for the gains, which follow from the positions
    default: Any  # None for the paper's. Older runs and files have this value, so it never changes
    version: int  # of the first scenario file that holds it
    later: dict[str, int] = dataclasses.field(default_factory=dict)  # words that need a later version than that

    def version_of(self, value: object) -> int:
        return self.later.get(value, self.version) if isinstance(value, str) else self.version

    def keys(self, name: str) -> list[Key]:
        """The config keys that the parameter of this name is drawn from."""
        if self.drawing is None:
            return []
        kind: Any
        if self.spec is None:
            kind, rule = str, one_of(*self.choices)
        elif self.spec.whole:
            kind, rule = int, whole(int(self.spec.low), int(self.spec.high))
        else:
            kind, rule = float, self.drawing.rule or self.spec.rule
        if self.drawing.stream:
            kind, rule = Range, interval(rule)
        return [Key(key, kind, rule) for key in self.drawing.keys or (name,)]


def quantity(
    axes: tuple[str, ...],
    unit: str,
    low: float,
    high: float,
    drawing: Drawing | None,
    *,
    default: float | None = None,
    version: int = 1,
    hint: str = "",
    zero_too: bool = False,
    is_whole: bool = False,
) -> Any:
    """A field of numbers from `low` to `high`, or 0 with `zero_too`. With a default, None stands for that value."""
    spec = Spec(axes, low, high, hint or (unit and f"Its unit is {unit}."), zero_too, is_whole)
    metadata = {"parameter": Parameter(spec, (), unit, drawing, default, version)}
    return (
        dataclasses.field(metadata=metadata) if default is None else dataclasses.field(default=None, metadata=metadata)
    )


def choice(default: str, *others: str, version: int, later: dict[str, int] | None = None) -> Any:
    """A field that is one word for the whole batch."""
    parameter = Parameter(None, (default, *others), "", same(), default, version, later or {})
    return dataclasses.field(default=default, metadata={"parameter": parameter})
