"""key=value arguments for the experiments."""

import sys
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from hasgpu import InputError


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
