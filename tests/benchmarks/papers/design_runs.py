"""Solves the generated networks behind one row of a table, and measures the designs."""

import math
from dataclasses import dataclass, replace
from statistics import mean, stdev

import numpy as np

from overlane.solvers import runner, solve
from overlane.solvers.design.generator import REACH, Endpoint, draw_scenario, problem_of
from overlane.solvers.design.problem import DesignResult
from tests.benchmarks.papers import design_tables as paper

SMALLEST_SITES = 30  # in the paper's tables
MAX_SEEDS = 500  # tried for feasible networks, of which a high demand leaves few
OCCUPIED, OFFERED = "sites with a user or destination", "links on offer"
QUICK_SIZE = {"sites": 4, "users": 2, "destinations": 2}


def sample_size(options):
    """How many networks, and the seconds for each: what fits five minutes for the whole page."""
    if options.topology == "transit-stub":
        return (3, 3) if options.install_cost else (10, 10)
    if options.install_cost:
        return (6, 1) if options.budget is None else (3, 1)
    return (20 if options.sites < 100 else 10 if options.sites < 200 else 4), 10


def nested(options, seed):
    """The users and destinations of the smallest network, whose sites are the first of this one."""
    smallest = draw_scenario(changed(options, sites=min(options.sites, SMALLEST_SITES)), seed)
    scenario = draw_scenario(options, seed)

    def attach(end):
        return Endpoint(end.place, np.flatnonzero(scenario.topology.distances(end.place) <= REACH))

    users = [(price, attach(user)) for price, user in smallest.users]
    return replace(scenario, users=users, destinations=[*map(attach, smallest.destinations)])


def never_redrawn(options, seed):
    """Points are uniform, and one with no site in reach takes its nearest."""
    scenario, random = draw_scenario(options, seed), np.random.default_rng([seed, 1])

    def draw():
        place = random.uniform(0, scenario.topology.side, 2)
        distances = scenario.topology.distances(place)
        return Endpoint(place, np.flatnonzero(distances <= max(REACH, distances.min())))

    users = [(price, draw()) for price, _ in scenario.users]
    return replace(scenario, users=users, destinations=[draw() for _ in scenario.destinations])


def changed(options, **flags):
    return options.model_copy(update=flags)


@dataclass(frozen=True)
class Run:
    """One network's result, with the paper's quantities if there is a design."""

    result: DesignResult
    measured: dict


@dataclass(frozen=True)
class Sample:
    """The runs that gave a design, and those passed over on the way to them."""

    runs: list
    skipped: list

    def mean(self, quantity):
        return mean(run.measured[quantity] for run in self.runs)

    def error(self, quantity, networks=None):
        """The standard error of a mean over this many networks, by default our own."""
        spread = stdev(run.measured[quantity] for run in self.runs)
        return spread / math.sqrt(networks or len(self.runs))


class Sampler:
    """Solves each problem once, however many tables and figures use it."""

    def __init__(self, quick):
        self._quick = quick
        self._runs = {}
        self._links = {}

    def sample(self, options, draw=draw_scenario):
        wanted = 2 if self._quick else sample_size(options)[0]
        runs, skipped = [], []
        for seed in range(MAX_SEEDS):
            run = self.run(options, seed, draw)
            (runs if run.result.answered else skipped).append(run)
            if len(runs) == wanted:
                return Sample(runs, skipped)
        raise RuntimeError(f"Only {len(runs)} of {MAX_SEEDS} networks have a design: {options}")

    def run(self, options, seed, draw=draw_scenario):
        options = self.sized(options)
        if options.budget is not None:
            unlimited = self.run(changed(options, budget=None), seed, draw)
            if unlimited.result.answered and unlimited.result.cost <= options.budget:
                return unlimited  # its bound holds under the budget too
        if (options, seed, draw) not in self._runs:
            self._runs[options, seed, draw] = self._solve(options, seed, draw)
        return self._runs[options, seed, draw]

    def sized(self, options):
        return changed(options, **QUICK_SIZE) if self._quick else options

    def _solve(self, options, seed, draw):
        problem = self._problem(options, seed, draw)
        result = solve(problem, "auto", sample_size(options)[1])
        if not result.answered:
            return Run(result, {})
        measured = measure(problem, result)
        if options.install_cost and options.goal == "min-cost":
            free = self.run(changed(options, install_cost=0), seed, draw).result
            measured[paper.ALL_SITES_COST] = free.cost + options.install_cost * options.sites
            measured[paper.EXCESS] = 100 * (measured[paper.ALL_SITES_COST] / result.cost - 1)
        # Thousands of runs are kept, and their flows would take a gigabyte.
        return Run(result.model_copy(update={"flows": [], "egress": []}), measured)

    def _problem(self, options, seed, draw):
        """Reading a mesh takes longer than solving on it, so the meshes of one size are kept."""
        content = {"kind": "design"} | problem_of(draw(options, seed), options)
        shape = (options.topology, options.sites, options.side, options.stub_link_chance)
        if shape not in self._links:
            self._links = {shape: {}}
        if (links := self._links[shape].get(seed)) is not None:
            return runner.load(content | {"links": []})[1].model_copy(update={"links": links})
        problem = runner.load(content)[1]
        self._links[shape][seed] = problem.links
        return problem


def measure(problem, result):
    """Links are one-way, and access and egress links count among them."""
    ends = [user.access for user in problem.users] + [end.egress for end in problem.destinations]
    homes = [site for sites in result.assignment.values() for site in sites]
    overlay = {(flow.source, flow.target) for flow in result.flows}
    return {
        paper.USERS: len(result.assignment),
        paper.SITES: len(result.installed),
        paper.LINKS: len(overlay) + len(homes) + len(result.egress),
        paper.PROFIT: result.profit,
        paper.COST: result.cost,
        OCCUPIED: len({*homes, *(egress.site for egress in result.egress)}),
        OFFERED: len(problem.links) + sum(map(len, ends)),
    }
