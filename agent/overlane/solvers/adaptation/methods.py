"""`mdpd` and `mdp` take the paper's steps. `auto` goes on from where they stop."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from overlane.solvers.adaptation.answer import answer, impossible
from overlane.solvers.adaptation.capacities import Adapter, for_sale
from overlane.solvers.adaptation.chain import IntractableError, OutOfTimeError, states_of
from overlane.solvers.adaptation.judge import MAX_STATES, QUICK_STATES, Judge, Outcome
from overlane.solvers.adaptation.polish import Polish
from overlane.solvers.adaptation.problem import Adaptation, Adapted
from overlane.solvers.adaptation.rewards import adapt, base_rewards
from overlane.solvers.adaptation.trials import affordable_calls, simulated, trials
from overlane.solvers.contract import Run
from overlane.solvers.teletraffic.deadline import Stage
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.sizing import NoSizingError, size


def mdpd(problem: Adaptation, run: Run) -> Adapted:
    return _by_the_paper(problem, run, exact=False)


def mdp(problem: Adaptation, run: Run) -> Adapted:
    return _by_the_paper(problem, run, exact=True)


def _by_the_paper(problem: Adaptation, run: Run, exact: bool) -> Adapted:
    network = Network(problem.links, problem.streams, problem.max_blocking)
    if reason := impossible(network):
        return Adapted(status="infeasible", reason=reason)
    most = [MAX_STATES if exact else QUICK_STATES] * len(network.parts)
    judge = Judge(network, "optimal" if exact else "shadow-price", most, run)
    steps, best = _walk(Adapter(problem, judge, exact), run)
    if exact and best.approximated:
        try:
            best = judge(best.capacity, best.rewards, insist=True)
        except OutOfTimeError:
            return Adapted(status="unknown", reason="time ran out before the exact model's answer")
    return answer(problem, network, steps, best)


def _walk(adapter: Adapter, run: Run) -> tuple[list[Outcome], Outcome]:
    """The steps from today's capacities, and the best place where they came to rest."""
    network = adapter.judge.network
    today = np.array([link.capacity for link in adapter.problem.links], dtype=int)
    steps = [adapter.judge(today, base_rewards(network))]
    rests: list[Outcome] = []
    with suppress(OutOfTimeError):
        for outcome, at_rest in adapt(adapter, steps[0]):
            (rests if at_rest else steps).append(outcome)
            if run.over:
                break
    if not any(outcome.excess == 0 for outcome in rests):
        rests += steps
    return steps, min(rests, key=lambda o: (not for_sale(network, o.capacity).all(), o.rank))


def auto(problem: Adaptation, run: Run) -> Adapted:
    network = Network(problem.links, problem.streams, problem.max_blocking)
    if reason := impossible(network):
        return Adapted(status="infeasible", reason=reason)
    rewards, calls = base_rewards(network), affordable_calls(network, run)
    try:
        sized = size(network, network.revenue, Stage(run, 0.35)).capacity
    except NoSizingError:  # refusing some calls may yet meet limits that first fit cannot
        sized = network.upper
    most = [_most_states(part, sized[part.link_places]) for part in network.parts]
    judge = Judge(network, "optimal", most, run)
    adapter = Adapter(problem, judge, exact=False)
    first = judge(sized, rewards)
    steps, rest = _walk(adapter, Stage(run, 0.3))

    rivals = [o for o in steps if for_sale(network, o.capacity).all()]
    alike = [o for o in rivals if o.approximated == first.approximated]
    best = min([first, *alike], key=lambda outcome: outcome.rank)
    steps.append(best)
    steps += Polish(judge, rewards, Stage(run, 0.5 if first.approximated else 0.95)).steps(best)
    best = steps[-1]
    if best.excess > 0:  # time ran out, say, while the exact model still overran a limit
        best = min(
            best,
            Judge(network, "optimal", [0] * len(most), run)(sized, rewards),
            key=lambda o: o.rank,
        )

    def settled_on(outcome: Outcome) -> Outcome:
        capacity = adapter.important(steps[0].capacity, outcome.capacity)
        kept = outcome if (capacity == outcome.capacity).all() else judge(capacity, outcome.rewards)
        return kept if kept.excess == 0 else outcome

    best, notes = settled_on(best), []
    if best.approximated and calls:
        others = [rest] if (rest.capacity != best.capacity).any() and rest.excess == 0 else []
        today = simulated(network, steps[0], calls, Stage(run, 0.4))
        found = trials(judge, [best, *others], calls, run) if today else []
        if today and found:
            rivals = found + [today] * bool(for_sale(network, today.capacity).all())
            if (winner := min(rivals, key=lambda outcome: outcome.rank)).excess == 0:
                steps[0], best = today, winner
            else:
                notes.append(
                    "A simulation of these capacities overran a blocking limit; the network "
                    f"blocked {network.network_blocking(found[0].blocking):.2%} of its calls."
                )
    factor = rest.reward_factor if rest.excess == 0 else 1.0
    best = replace(best, reward_factor=factor, rewards=best.rewards * factor / best.reward_factor)
    return answer(problem, network, steps, best, notes)


def _most_states(part: Network, capacity: Array) -> int:
    """A piece is exact for the whole search or not at all, so that like is compared with like."""
    try:
        states_of(part, capacity, QUICK_STATES)
    except IntractableError:
        return 0
    return MAX_STATES
