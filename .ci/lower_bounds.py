"""Prints each requirement of pyproject.toml, pinned to the oldest version that it allows."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
for requirement in project["build-system"]["requires"] + project["project"]["dependencies"]:
    if not (found := re.fullmatch(r"([\w.-]+)>=([\d.]+)(,[^;]+)?(;.+)?", requirement)):
        sys.exit(f"pyproject.toml: expected NAME>=VERSION, got {requirement!r}")
    print(f"{found[1]}=={found[2]}{found[4] or ''}")
