"""options.<module>.<function>.<name>: the keyword arguments of the users' own solvers."""

import json
from collections.abc import Mapping
from typing import Any

from hasgpu.errors import InputError, shown
from hasgpu.search.plugins import is_plugin

GROUP = "options"


def _owner(key: str, solvers: list[str]) -> str | None:
    solver, _, name = key.removeprefix(f"{GROUP}.").rpartition(".")
    return solver if solver in solvers and is_plugin(solver) and name.isidentifier() else None


def check(key: str, value: Any, solvers: list[str]) -> None:
    """That the function has such a parameter is checked when it is loaded."""
    if _owner(key, solvers) is None:
        own = ", ".join(filter(is_plugin, solvers)) or "none"
        raise InputError(
            f"{key} is no option of a solver of your own, of which solvers has {own}. Write"
            f" +{GROUP}.<module>.<function>.<name>=value. The built-in solvers have search keys."
        )
    try:
        is_storable = json.loads(json.dumps(value)) == value
    except (TypeError, ValueError):
        is_storable = False
    if not is_storable or value == "???":
        raise InputError(
            f"{key} is {shown(value)}; it must be a number, text, true, false or null, or a list or a dict of those"
            " with text for keys."
        )


def by_key(group: object, solvers: list[str], key: str = GROUP) -> dict[str, Any]:
    """The config's nested group, checked. An option's value may be a dict itself."""
    if _owner(key, solvers) or not isinstance(group, dict):
        check(key, group, solvers)
        return {key: group}
    return {found: value for name in group for found, value in by_key(group[name], solvers, f"{key}.{name}").items()}


def of_solver(options: Mapping[str, Any], solver: str) -> dict[str, Any]:
    """Its keyword arguments, from options by key."""
    return {key.rpartition(".")[2]: value for key, value in options.items() if _owner(key, [solver])}
