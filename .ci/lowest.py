"""Prints the lower bounds in pyproject.toml as exact constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["soa"]]:
    print(re.sub(r">=", "==", requirement))
