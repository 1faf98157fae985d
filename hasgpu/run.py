"""python -m hasgpu.run [+sweep=NAME] [key=value ...]"""

import hydra

from hasgpu import console
from hasgpu.settings import CONF_DIR
from hasgpu.study import launch

if __name__ == "__main__":
    with console.command(), launch.plain_errors():
        hydra.main(config_path=str(CONF_DIR), config_name="config", version_base="1.3")(launch.job)()
