import json
import re

import pytest

from overlane.solvers import generate, runner, solve
from overlane.solvers.kind import Plot, SolverRun
from overlane.solvers.plots import svg_of

CDN = {"consumers": 3, "physical": 2, "virtual": 0, "slots": 2, "scenarios": 2, "max_rtt_ms": 99}


@pytest.mark.parametrize(
    ("kind", "options", "names"),
    [
        ("cdn", CDN, ("s0", "s1")),
        ("dimensioning", {"routes": 1}, ("n0-n1", "n0-n2")),
        ("placement", {"servers": 2, "services": 2, "requests": 6}, ("service0", "service1")),
    ],
)
def test_a_plot_shows_names_as_they_are_written(kind, options, names):
    """Matplotlib has its own readings of dollar signs and of a leading underscore."""
    text = json.dumps(generate(kind, **options))
    for name, odd in zip(names, ("a$b$", "_spare"), strict=True):
        text = text.replace(f'"{name}"', f'"{odd}"')
    found, problem = runner.load(json.loads(text))
    blocks = found.report(problem, solve(problem), SolverRun(60))
    svg = "".join(svg_of(block, "") for block in blocks if isinstance(block, Plot))
    assert {"a$b$", "_spare"} <= set(re.findall(r">\s*([^<>]*)</text>", svg))
