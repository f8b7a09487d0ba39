"""Print the oldest version of each dependency that pyproject.toml allows, as pip's pins."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["visibilities"]]:
    floor = re.fullmatch(r"([\w.-]+)>=([\d.]+)", requirement)
    if floor is None:
        sys.exit(f"pyproject.toml: write {requirement!r} as NAME>=VERSION, so that it is tested.")
    print(f"{floor[1]}=={floor[2]}")
