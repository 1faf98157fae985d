"""The part that knows Hydra: its command line, its folders for a multirun, and its errors."""

import contextlib
import logging
import os
import re
import shlex
import subprocess
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
import omegaconf
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from packaging.version import Version

from hasgpu import console, messages
from hasgpu.errors import InputError
from hasgpu.files.storage import unwritable
from hasgpu.settings import CONF_DIR, unknown_key
from hasgpu.study import own_configs
from hasgpu.study.config import known_keys, study_from

log = logging.getLogger(__name__)

_TRACEBACK = "traceback_in_the_job"  # an attribute of each error that a run raises


def _is_before(library: ModuleType, version: str) -> bool:
    return Version(library.__version__).release < Version(version).release


# For hydra.main and its like. Hydra 1.4 warns if it is given a version, and 1.3 if it is not.
HYDRA_VERSION: dict[str, Any] = {"version_base": "1.3"} if _is_before(hydra, "1.4") else {}
# From 1.4 on, Hydra wants to know what a config may have it call, beside its own plugins.
_CALLABLE: dict[str, Any] = {} if HYDRA_VERSION else {"execution_whitelist": [f"{__name__}.Announce"]}


def _sweep_name(_root_: DictConfig) -> str:
    own: Any = _root_.hydra if "hydra" in _root_ else HydraConfig.get()
    return str(own.runtime.choices.get("sweep") or "single")


# OmegaConf 2.4 has given this function the name that 2.3 keeps for an older one, and each warns of the other.
_register: Any = OmegaConf.register_new_resolver if _is_before(omegaconf, "2.4") else OmegaConf.register_resolver
_register("sweep_name", _sweep_name, replace=True)
own_configs.register()


def _override(key: str, text: str) -> str:
    """Quoted for Hydra's grammar, unless it needs no quotes."""
    if re.fullmatch(r"[A-Za-z/.][A-Za-z0-9_/.-]*/[A-Za-z0-9_/.-]*", text):
        return f"{key}={text}"
    return f"{key}='" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), text).replace("${", "\\${") + "'"


def _asks_for_a_gpu(launcher: Any) -> bool:
    return bool(launcher.get("gpus_per_node") or launcher.get("gpus_per_task") or "gpu" in (launcher.get("gres") or ""))


class Announce(Callback):
    """A launcher's jobs write to log files, so the terminal must say where those are."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if folder := config.hydra.launcher.get("submitit_folder"):
            log.info(
                "Each job reports in %s/*.err, and prints its summary to *.out there.", str(folder).replace("%j", "*")
            )


def _as_typed(words: list[str]) -> str:
    """For this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _warn_of_namesakes(runtime: Any) -> None:
    """Of a chosen config that several folders have. Hydra takes the first, and says nothing."""
    folders = [Path(each.path) for each in runtime.config_sources if each.provider != "hydra" and each.path]
    for group, choice in runtime.choices.items():
        files = dict.fromkeys(path.resolve() for each in folders if (path := each / f"{group}/{choice}.yaml").is_file())
        if len(files) > 1:
            used, unused, *_ = files
            messages.warn(f"{group}={choice} is {used}, which hides {unused}. Rename yours to choose between them.")


def _list_the_variants(values: dict[str, Any], are_chosen: bool) -> None:
    """They join `solvers`, unless the command line has chosen those."""
    variants, solvers = values.get("variants"), values.get("solvers")
    if isinstance(variants, dict) and isinstance(solvers, list):  # else the checks refuse them
        unlisted = [str(name) for name in variants if name not in solvers]
        if not are_chosen:
            solvers += unlisted
        elif unlisted:
            messages.warn(f"solvers lacks these variants, so they do not run: {', '.join(unlisted)}.")


def _start(values: Any) -> None:
    own = HydraConfig.get()
    if own.mode == RunMode.MULTIRUN:
        values["output_dir"] = own.runtime.output_dir
        with contextlib.suppress(ValueError):  # on Windows, another drive has no relative path
            values["output_dir"] = os.path.relpath(own.runtime.output_dir)
    if values.get("device") == "auto" and _asks_for_a_gpu(own.launcher):
        values["device"] = "cuda"
    _warn_of_namesakes(own.runtime)
    overrides = list(own.overrides.task)
    keys = [override.lstrip("+~").partition("=")[0] for override in overrides]
    _list_the_variants(values, are_chosen="solvers" in keys)
    study = study_from(values)
    for key in set(keys) & set(study.sweep):
        ignored = f"{key} is an axis of the sweep, so its override has no effect. Edit the sweep to change it."
        messages.warn(ignored, bears_on_numbers=True)

    # Where a user's sweep file was found is part of the command.
    found_in = [s.path for s in own.runtime.config_sources if s.provider == "command-line"]
    words = ["python", "-m", "hasgpu.run", *(word for path in found_in for word in ("--config-dir", path))]
    words += [override for override, key in zip(overrides, keys, strict=True) if key not in ("output_dir", "recompute")]

    from hasgpu.study.execution.runner import run_study  # slow to import, and a mistyped key should not wait for it

    run_study(study, _as_typed(words), _as_typed([*words, _override("output_dir", study.run.output_dir)]))


def job(config: DictConfig) -> None:
    """One run. A launcher may call this in another process, from which an error comes back without its traceback."""
    console.show_messages()
    values = OmegaConf.to_container(config, resolve=True)
    try:
        with messages.collecting():
            _start(values)
    except Exception as error:
        setattr(error, _TRACEBACK, traceback.format_exc())
        raise


def _plainly(error: BaseException) -> InputError:
    text = str(error).strip().partition("Config search path")[0].strip()
    if found := re.match(r"Could not override '([^']*)'\.\s*To append", text):
        if found[1].startswith("options."):
            return InputError(f"An option needs a plus in front: +{found[1]}=...")
        if found[1].startswith("variants."):
            return InputError(f"A new key of a variant needs a plus in front: +{found[1]}=...")
        if found[1] in known_keys():
            return InputError(
                f"{found[1]} is not a key of this kind of scenario; see scenario=random, file, sites or gains."
            )
        return unknown_key(found[1], known_keys())
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return InputError(f"{error.full_key}: {text.splitlines()[0]}")
    if isinstance(error, OverrideParseException):
        quoted = error.override
        return InputError(
            f"cannot read {quoted}: {text.splitlines()[0]}. Write key=value, and quote odd text: \"key='a, b'\"."
        )
    if isinstance(error, HydraException):
        return InputError(" ".join([text, str(error.__cause__ or "").partition("\n")[0]]).strip())
    return InputError(f"a sweep or config file cannot be read: {text}. It must be UTF-8 YAML that maps keys to lists.")


def _passed_through(error: BaseException, *functions: str) -> bool:
    return any(frame.f_code.co_name in functions for frame, _ in traceback.walk_tb(error.__traceback__))


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """Only what goes wrong while the config is composed is the config's fault."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # else Hydra prints errors itself
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if of_the_job := getattr(error, _TRACEBACK, None):
            if not _passed_through(error, job.__name__):
                error.add_note(f"In the launched job:\n{of_the_job}")
            raise
        if found := re.search(r"^hasgpu\.errors\.InputError: (.*)", str(error), re.MULTILINE):  # from a launched job
            raise InputError(found[1]) from None
        of_a_config = isinstance(error, HydraException | OmegaConfBaseException | yaml.YAMLError)
        if of_a_config or _passed_through(error, "load_configuration"):
            raise _plainly(error) from None
        if isinstance(error, OSError):  # Hydra makes the folders of a multirun
            raise unwritable(error.filename or "output_dir", error) from None
        raise


def main() -> None:
    with _plain_errors():
        hydra.main(config_path=str(CONF_DIR), config_name="config", **HYDRA_VERSION, **_CALLABLE)(job)()
