"""key=value arguments for the experiments."""

import sys
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from hasgpu import InputError
from hasgpu.settings import CONF_DIR
from hasgpu.study.config import Study, study_from
from hasgpu.study.launch import HYDRA_VERSION


def from_command_line(schema: type) -> Any:
    defaults = OmegaConf.structured(schema)
    if {"-h", "--help"} & set(sys.argv):
        print(f"{sys.modules['__main__'].__doc__}\nKeys, as key=value:\n{OmegaConf.to_yaml(defaults)}")
        sys.exit(0)
    try:
        return OmegaConf.to_object(OmegaConf.merge(defaults, OmegaConf.from_cli()))
    except (OmegaConfBaseException, YAMLError) as error:
        key = getattr(error, "full_key", None) or "an argument"
        raise InputError(f"{key}: {str(error).splitlines()[0]}. --help lists the keys.") from None


def study_with(*overrides: str, output_dir: str) -> Study:
    """As python -m hasgpu.run would make it, for a run in this process."""
    with initialize_config_dir(str(CONF_DIR), **HYDRA_VERSION):
        config = compose("config", list(overrides))
    config.output_dir = output_dir
    values: Any = OmegaConf.to_container(config, resolve=True)
    return study_from(values)
