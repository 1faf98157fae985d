"""Checked settings: the rule of each field, and the defaults, whose one home is conf/."""

import dataclasses
import difflib
import functools
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import yaml

from hasgpu.errors import InputError, shown

_PACKAGE = Path(__file__).resolve().parent
# A wheel has conf/ inside the package; a checkout has it alongside.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@dataclasses.dataclass(frozen=True)
class Rule:
    """What a setting accepts, as words and as a test."""

    wanted: str
    accepts: Callable[[Any], bool]
    hint: str = ""

    def check(self, key: str, value: object) -> None:
        if not self.accepts(value):
            raise InputError(f"{key} is {shown(value)}; it must be {self.wanted}. {self.hint}".strip())

    def field(self, **metadata: Any) -> Any:
        """With `older`, the value that the key has in runs and config files from before it.

        `in_older_runs` is for a key whose stored runs had another value than config files without it should get.
        """
        return dataclasses.field(metadata={"rule": self, **metadata})

    def optional(self) -> "Rule":
        return Rule(f"null or {self.wanted}", lambda value: value is None or self.accepts(value))


def _within(kind: type, low: float, high: float) -> Callable[[Any], bool]:
    def accepts(value: Any) -> bool:
        typed = isinstance(value, kind) and not isinstance(value, bool)
        return typed and bool(low <= value <= high)

    return accepts


def number(low: float, high: float) -> Rule:
    return Rule(f"a number from {low:g} to {high:g}", _within(numbers.Real, low, high))


def whole(low: int, high: int) -> Rule:
    return Rule(f"a whole number from {low} to {high}", _within(numbers.Integral, low, high))


def one_of(*choices: str) -> Rule:
    return Rule(" or ".join(choices), lambda value: isinstance(value, str) and value in choices)


def list_of(item: Rule, wanted: str, accepts: Callable[[Any], bool]) -> Rule:
    return Rule(
        f"{wanted}, each {item.wanted}",
        lambda value: isinstance(value, list | tuple) and all(map(item.accepts, value)) and accepts(value),
    )


def interval(item: Rule) -> Rule:
    pair = list_of(item, "one number, or [low, high] in that order", lambda v: len(v) == 2 and v[0] <= v[1])
    return Rule(pair.wanted, lambda value: item.accepts(value) or pair.accepts(value), item.hint)


def or_zero(rule: Rule) -> Rule:
    return Rule(f"0 or {rule.wanted}", lambda value: number(0, 0).accepts(value) or rule.accepts(value), rule.hint)


SWITCH = Rule("true or false", lambda value: isinstance(value, bool))
SHARE = number(0, 1)
SEED = whole(0, 2**63 - 1)
PATH = Rule("the path of a file", lambda value: isinstance(value, str) and bool(value) and "\0" not in value)


def unknown_key(key: str, known: list[str]) -> InputError:
    close = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    hint = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
    return InputError(f"{key} is not a setting. {hint}")


@functools.cache
def _read_defaults(name: str) -> dict[str, Any]:
    return dict(yaml.safe_load((CONF_DIR / name).read_text(encoding="utf-8")))


@dataclasses.dataclass(frozen=True)
class Settings:
    """A group of config keys, each checked against its rule."""

    GROUP: ClassVar[str]
    DEFAULTS: ClassVar[str]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            field.metadata["rule"].check(f"{self.GROUP}{field.name}", getattr(self, field.name))

    @classmethod
    def older_values(cls) -> dict[str, Any]:
        return {field.name: field.metadata["older"] for field in dataclasses.fields(cls) if "older" in field.metadata}

    @classmethod
    def in_older_runs(cls) -> dict[str, Any]:
        fields = [field for field in dataclasses.fields(cls) if "in_older_runs" in field.metadata]
        return {field.name: field.metadata["in_older_runs"] for field in fields}

    @classmethod
    def with_defaults(cls, changes: Mapping[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for key in changes:
            if key not in known:
                raise unknown_key(key, known)
        return cls(**{**cls.older_values(), **_read_defaults(cls.DEFAULTS), **changes})
