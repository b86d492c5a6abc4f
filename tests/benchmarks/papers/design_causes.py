"""Looks for the cause of each difference from the paper. A cause stands only if its test passes."""

import math

from tests.benchmarks.papers import design_tables as paper
from tests.benchmarks.papers.design_runs import OCCUPIED, SMALLEST_SITES, nested, never_redrawn
from tests.benchmarks.papers.page import UNKNOWN, Value

PAPER_NETWORKS = 10  # behind each of its means
CHANCE_ERRORS = 2  # standard errors of a difference; chance stays within them 19 times in 20

CHANCE = (
    f"Within {CHANCE_ERRORS} standard errors of the difference, taking our spread for the paper's "
    f"{PAPER_NETWORKS} networks too. It cannot be told from chance."
)
CONTRADICTION = (
    "The paper's row disagrees with its own table 1. Less the install costs, it carries the "
    "traffic for less than the optimum with every site free, which the same networks cannot do."
)
FEWER_SITES = (
    "Our users and destinations have one site each, and those alone are more than the paper "
    "installs. So the paper's share fewer sites, by a rule that it does not give."
)
EXTRA_SITES = "The sites that we install beyond the paper's. Less their cost, it is within 5%."
EXPERIMENTS = {
    nested: (
        "users kept",
        f"Within 5% if the users and destinations of the {SMALLEST_SITES}-site network are kept "
        "as sites are added. We draw them anew, so they spread over more of the square.",
    ),
    never_redrawn: (
        "not drawn again",
        "Within 5% if a point with no site in reach takes its nearest site. We draw it again, "
        "which moves users and destinations towards the sites.",
    ),
}


def compare(sampler, rows):
    """A table's `Value`s, and the experiment for each row that needed one."""
    values, experiments = [], {}
    for row in rows:
        sample = sampler.sample(row.options)
        for quantity, theirs in row.values.items():
            ours, error = round(sample.mean(quantity), 1), round(sample.error(quantity), 1)
            case, cause = f"{row.label}: {quantity}", UNKNOWN
            if not is_close(theirs, ours):
                cause = cause_in_figures(row, quantity, sample)
                if cause == UNKNOWN and row.options.topology == "random":
                    draw = nested if row.options.sites > SMALLEST_SITES else never_redrawn
                    name, explanation = EXPERIMENTS[draw]
                    tried = sampler.sample(row.options, draw)
                    experiments[row.label] = (row, name, tried)
                    cause = explanation if is_close(theirs, tried.mean(quantity)) else UNKNOWN
            values.append(Value(case, theirs, ours, error, cause))
    return values, list(experiments.values())


def is_close(theirs, ours):
    return Value("", theirs, ours).close


def cause_in_figures(row, quantity, sample):
    """A cause that needs no further run."""
    theirs, ours = row.values[quantity], sample.mean(quantity)
    error = math.hypot(sample.error(quantity), sample.error(quantity, PAPER_NETWORKS))
    if abs(ours - theirs) <= CHANCE_ERRORS * error:
        return CHANCE
    if quantity != paper.ALL_SITES_COST and contradicts_table_1(row):
        return CONTRADICTION
    if row.options.topology == "transit-stub" and paper.SITES in row.values:
        if quantity == paper.SITES and sample.mean(OCCUPIED) > theirs:
            return FEWER_SITES
        extra = row.options.install_cost * (sample.mean(paper.SITES) - row.values[paper.SITES])
        if quantity == paper.COST and is_close(theirs, ours - extra):
            return EXTRA_SITES
    return UNKNOWN


def contradicts_table_1(row):
    free = row.options.model_copy(update={"install_cost": 0})
    for other in paper.TABLE_1:
        if other.options == free and paper.SITES in row.values:
            traffic = row.values[paper.COST] - row.options.install_cost * row.values[paper.SITES]
            return traffic < other.values[paper.COST]
    return False
