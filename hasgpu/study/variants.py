"""variants.<name>: a solver with some search keys or options of its own, under a name of its own."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hasgpu.errors import InputError, naming, shown
from hasgpu.search import methods
from hasgpu.search.plugins import is_plugin
from hasgpu.search.settings import FLAT_KEYS, SearchSettings
from hasgpu.study import options

GROUP = "variants"
_NAME = re.compile(r"\w[\w+-]{0,59}")


class Variant(NamedTuple):
    solver: str  # a built-in one, or a user's as module.function
    search: dict[str, Any]
    options: dict[str, Any]  # of a user's solver, by their last names

    def require_read(self, name: str, reads: frozenset[str]) -> None:
        if unread := [key for key in self.search if key not in reads]:
            raise InputError(
                f"{GROUP}.{name}.{unread[0]} is set, but {self.solver} does not read it. Its search keys are"
                f" {', '.join(sorted(reads))}."
            )


def _require_free(name: object, others: list[str]) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(f"{GROUP} has the name {shown(name)}; it must be up to 60 letters, digits and _ + -")
    if methods.is_taken(name) or name.casefold() in map(str.casefold, others):  # a folder may ignore the case
        raise InputError(f"{GROUP}.{name}: that name is taken. Choose another, such as my_{name}.")


def _variant(name: str, keys: object, typed: Callable[[type[SearchSettings], str, Any], Any]) -> Variant:
    solver = keys.get("solver") if isinstance(keys, dict) else None
    if not isinstance(keys, dict) or not isinstance(solver, str) or not (is_plugin(solver) or methods.built_in(solver)):
        raise InputError(
            f"{GROUP}.{name}.solver is {shown(solver)}; it must be one of {', '.join(methods.SOLVERS)}, or your own as"
            f" module.function. Write +{GROUP}.{name}.solver=has, and each key as +{GROUP}.{name}.<key>=value."
        )
    search = {key: value for key, value in keys.items() if key != "solver"}
    own = {key: search.pop(key) for key in list(search) if key not in FLAT_KEYS} if is_plugin(solver) else {}
    if built_in := methods.built_in(solver):
        Variant(solver, search, own).require_read(name, built_in.reads)
    with naming(f"{GROUP}.{name}"):
        for key, value in own.items():
            options.check(f"{options.GROUP}.{solver}.{key}", value, [solver])
        return Variant(solver, {key: typed(SearchSettings, key, value) for key, value in search.items()}, own)


def by_name(group: object, typed: Callable[[type[SearchSettings], str, Any], Any]) -> dict[str, Variant]:
    """The config's group, checked. `typed` checks the value of a search key."""
    if not isinstance(group, Mapping):
        raise InputError(f"{GROUP} is {shown(group)}. Write +{GROUP}.<name>.solver=has, and likewise for its keys.")
    for number, name in enumerate(group):
        _require_free(name, list(group)[:number])
    return {name: _variant(name, keys, typed) for name, keys in group.items()}
