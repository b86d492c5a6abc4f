"""No false `optimal`, where one problem's amounts lie many orders of magnitude apart."""

import os
import random
from fractions import Fraction

import pytest

from overlane.solvers import solve
from overlane.solvers.kind import OPTIMAL_GAP
from tests.solvers.teletraffic.cases import adaptation, dimensioning, link, stream

SEEDS = int(os.environ.get("SEEDS", 12))


def separate_links(seed):
    """Each link has money and time of its own. Some stay idle, and some calls never fit."""
    draw, links, streams = random.Random(seed), [], []
    for name in "abcd"[: draw.randint(1, 4)]:
        money, time = 10.0 ** draw.randint(-12, 9), 10.0 ** draw.randint(-6, 6)
        cost = draw.choice([0, 1, 1, 1, 1e6]) * money / time
        links.append(link(name, cost, max_capacity=draw.choice([4, 25]), step=draw.choice([1, 2])))
        for number in range(draw.choice([0, 1, 1, 2])):
            circuits = draw.choice([1, 1, 3, 30])
            terms = {"holding": time, "circuits": circuits}
            terms["charge"] = money * draw.choice([0, 1e-9, 2, 5, 1e17 if circuits == 30 else 1e9])
            terms["max_blocking"] = draw.choice([None, None, 0.9]) if circuits == 1 else None
            streams.append(
                stream(f"{name}{number}", draw.choice([1e-6, 1, 4]) / time, name, **terms)
            )
    return links, streams


def best_profit(links, streams):
    """Of admitting whatever fits, over every capacity, in exact arithmetic."""
    total = 0
    for each in links:
        own = [s for s in streams if s["routes"] == [[each["name"]]]]
        weights, profits = [Fraction(1)], []
        for size in range(each["max_capacity"] + 1):
            fitting = [s for s in own if s["circuits"] <= size]
            work = [(Fraction(s["rate"] * s["holding"]), s["circuits"]) for s in fitting]
            weights += (
                [sum(a * w * weights[size - w] for a, w in work) / Fraction(size)] if size else []
            )
            blocked = [sum(weights[-s["circuits"] :]) / sum(weights) for s in own]
            pairs = list(zip(own, blocked, strict=True))
            if size % each["step"] == 0 and all(b <= (s["max_blocking"] or 1) for s, b in pairs):
                earned = sum(Fraction(s["rate"] * s["charge"]) * (1 - b) for s, b in pairs)
                profits.append(earned - Fraction(each["cost"]) * size)
        total += max(profits)
    return float(total)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_optimal_is_true_on_links_of_mixed_magnitudes(seed):
    links, streams = separate_links(seed)
    best = best_profit(links, streams)
    result = solve(dimensioning(links, streams))
    assert (result.status, result.profit) == ("optimal", pytest.approx(best, OPTIMAL_GAP, abs=0))
    for method in ("auto", "mdpd", "mdp"):
        result = solve(adaptation(links, streams), method)
        # Refusing calls may earn more still, so `best` is only a floor here.
        floor = best - OPTIMAL_GAP * abs(best)
        assert result.bound >= floor
        assert result.status == "feasible" or result.profit >= floor


@pytest.mark.parametrize("method", ["auto", "mdpd", "mdp"])
def test_idle_links_that_set_the_units_prove_nothing(method):
    links = [link("a", 2e-16), link("b", 2e-16), *(link(name, 1) for name in "xyz")]
    idle = [stream(name, 0, name, charge=1) for name in "xyz"]
    result = solve(adaptation(links, [stream("s", 3, "ab", charge=1e-15), *idle]), method)
    assert result.profit < 0.9 * result.bound
    assert result.status == "feasible"


def test_a_huge_charge_that_is_never_earned_hides_no_other():
    streams = [stream("s", 3, "a", charge=5), stream("wide", 1, "a", circuits=30, charge=1e20)]
    results = [solve(dimensioning([link("a", max_capacity=20)], s)) for s in (streams, streams[:1])]
    assert results[0].capacity == results[1].capacity == {"a": 5}
