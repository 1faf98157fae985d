"""Hydra finds a user's own sweeps and other groups in the current folder, and looks there first."""

import os

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin

from hasgpu.study import options
from hasgpu.study.config import known_keys

PROVIDER = "the current folder"
_SCHEME = "here"


class CurrentFolder(FileConfigSource):
    """Hydra takes any folder for a group of configs, and any override of its name for a choice in that group."""

    @staticmethod
    def scheme() -> str:
        return _SCHEME

    def is_group(self, config_path: str) -> bool:
        is_a_key = config_path in known_keys() or config_path.partition(".")[0] == options.GROUP
        return not is_a_key and super().is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        """A run's folder has a config.yaml too, which must not take the place of ours."""
        return config_path.removesuffix(".yaml") != "config" and super().is_config(config_path)


class CurrentFolderFirst(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.prepend(PROVIDER, f"{_SCHEME}://{os.getcwd()}", SearchPathQuery(provider="main"))


def register() -> None:
    for plugin in (CurrentFolder, CurrentFolderFirst):
        Plugins.instance().register(plugin)
