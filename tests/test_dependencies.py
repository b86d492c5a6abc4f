"""pyproject.toml names what the code imports, and does not rely on what comes along with it."""

import ast
import re
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OURS = {"overlane", "overlane_protocol", "tests", "step_watch"}  # the last is on agents' paths

distributions = cache(packages_distributions)


def names(requirements):
    return {re.sub(r"[_.]", "-", re.match(r"[\w.-]+", each)[0].lower()) for each in requirements}


def imported_distributions(*folders):
    modules = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        if "node_modules" in path.parts:
            continue
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
    foreign = modules - OURS - sys.stdlib_module_names
    return names(name for module in foreign for name in distributions().get(module, [module]))


def test_the_product_imports_what_it_declares_and_nothing_else():
    assert imported_distributions("agent", "protocol", "docker") == names(PROJECT["dependencies"])


def test_the_tests_import_only_what_is_declared():
    declared = names(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"])
    assert imported_distributions("tests") - declared == set()
