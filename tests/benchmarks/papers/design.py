"""Capone, Elias and Martignon: tables 1 to 11 and figures 1 to 5."""

from collections import Counter
from statistics import mean

from tests.benchmarks.papers import design_figures as figures
from tests.benchmarks.papers import design_tables as paper
from tests.benchmarks.papers.design_causes import compare
from tests.benchmarks.papers.design_runs import OCCUPIED, OFFERED, Sampler, changed

TITLE = "Routing and resource optimization in service overlay networks"

# What the paper leaves open about its transit-stub networks, as flags of the generator.
AS_RANDOM = {"reach": 100}
READINGS = {
    "as generated": {},
    "--side 100": {"side": 100},
    "--reach 100": AS_RANDOM,
    "--stub-link-chance 0.7": {"stub_link_chance": 0.7},
}


def build(page):
    sampler = Sampler(page.quick)

    def table(title, rows):
        _table(page, sampler, title, rows)

    page.text(
        "Capone, Elias and Martignon, Computer Networks 53 (2009). Each of our values is a mean "
        "over the first feasible seeds of `overlane generate design`, solved by `auto`. Links are "
        "those that carry traffic: each direction counts, and so do access and egress links. A "
        "price is the paper's gain G × 1,000. There are 20 users and 20 destinations at 0.5 Mb/s "
        "unless a title or a row says otherwise. The figures show the paper's points only where a "
        "table states them."
    )
    figures.networks(page, sampler)
    table("Table 1: FC-UAR", paper.TABLE_1)
    table("Table 2: FC-UAR, 100 users and 10 destinations", paper.TABLE_2)
    table("Table 3: FC-UAR, transit-stub, 100 users and destinations at 0.01 Mb/s", paper.TABLE_3)
    _transit_stub_readings(page, sampler)
    fifty = "PM-UAR, 100 sites, 50 users and destinations at 0.1 Mb/s"
    models = {"PM-UAR": paper.PM_UAR | paper.FIFTY_USERS}
    figures.users_by_price(page, sampler, f"Figure 2: {fifty}", models)
    table(f"Table 4: {fifty}", paper.TABLE_4)
    figures.users_by_budget(page, sampler, "Figure 3: PM-UAR, 40 sites", paper.TABLE_5)
    table("Table 5: PM-UAR, 40 sites, price 10", paper.TABLE_5)
    page.text(
        "In tables 6 to 8, the FC-UAR cost includes installing every site, and its excess is over "
        "the FCSD cost on the same network."
    )
    table("Table 6: FCSD", paper.TABLE_6)
    table("Table 7: FCSD, 100 users and 10 destinations", paper.TABLE_7)
    table("Table 8: FCSD, transit-stub, 100 users and destinations at 0.01 Mb/s", paper.TABLE_8)
    _transit_stub_by_reach(page, sampler)
    table("Table 9: FCSD, 40 sites; the install cost is the paper's ratio β", paper.TABLE_9)
    models = {"PM-UAR": paper.PM_UAR | {"sites": 40}, "PMSD": paper.PMSD}
    figures.users_by_price(page, sampler, "Figure 4: PM-UAR and PMSD, 40 sites", models)
    table("Table 10: PMSD, 40 sites", paper.TABLE_10)
    figures.users_by_budget(page, sampler, "Figure 5: PMSD, 40 sites", paper.TABLE_11)
    _table_11(page, sampler)


def _table(page, sampler, title, rows):
    name = title.partition(":")[0]
    values, experiments = compare(sampler, rows)
    page.compare(title, values)
    if experiments:
        quantities = list(rows[0].values)
        page.table(
            f"{name}, experiments: each value, and its difference from the paper",
            ("", "Change", *quantities),
            [
                (row.label, change, *_beside(tried, row.values))
                for row, change, tried in experiments
            ],
        )
    page.table(f"{name}, runs", *_runs(sampler, rows))


def _runs(sampler, rows):
    columns = ("", "Networks", "Passed over", "Proved", "Mean gap, %", "Widest gap, %")
    lines = []
    for row in rows:
        sample = sampler.sample(row.options)
        results = [run.result for run in sample.runs]
        gaps = [100 * result.gap for result in results]
        skipped = Counter(run.result.status for run in sample.skipped)
        lines.append(
            (
                row.label,
                len(results),
                ", ".join(f"{count} {status}" for status, count in skipped.items()),
                sum(result.status == "optimal" for result in results),
                round(mean(gaps), 2),
                round(max(gaps), 2),
                round(mean(result.seconds for result in results), 2),
                row.seconds,
            )
        )
    return (*columns, "Our seconds", "The paper's"), lines


def _with_error(sample, quantity):
    return f"{sample.mean(quantity):.1f} ± {sample.error(quantity):.1f}"


def _beside(sample, values):
    return [
        f"{_with_error(sample, quantity)} ({sample.mean(quantity) / theirs - 1:+.0%})"
        for quantity, theirs in values.items()
    ]


def _transit_stub_readings(page, sampler):
    lines = []
    for reading, flags in READINGS.items():
        for row in paper.TABLE_3:
            sample = sampler.sample(changed(row.options, **flags))
            values = {OFFERED: paper.TRANSIT_STUB_LINKS[row.options.sites]} | row.values
            lines.append((reading, row.label, *_beside(sample, values)))
    page.text(
        "The paper gives none of GT-ITM's parameters, and does not say how users attach. It does "
        "say how many links were on offer. These are other readings: GT-ITM's plane is not "
        "stretched, so that every link costs 1; users attach as in the random networks; and stub "
        "domains are denser."
    )
    page.table(
        "Table 3, experiments: each value, and its difference from the paper",
        ("Flags", "", OFFERED, *paper.TABLE_3[0].values),
        lines,
    )


def _transit_stub_by_reach(page, sampler):
    """Only the smallest size: with a choice of sites the others take too long."""
    row = paper.TABLE_8[0]
    lines = []
    for reading, flags in READINGS.items():
        if flags in ({}, AS_RANDOM):
            sample = sampler.sample(changed(row.options, **flags))
            gap = round(100 * max(run.result.gap for run in sample.runs), 2)
            lines.append(
                (reading, _with_error(sample, OCCUPIED), *_beside(sample, row.values), gap)
            )
    page.table(
        f"Table 8, experiment at {row.label}: each value, and its difference from the paper",
        ("Flags", OCCUPIED, *row.values, "Widest gap, %"),
        lines,
    )


def _table_11(page, sampler):
    quantities = (paper.USERS, paper.SITES, paper.LINKS, paper.PROFIT, paper.COST)
    page.table(
        "Table 11: PMSD, 40 sites, price 10; each mean with its standard error",
        ("", *quantities),
        [
            (row.label, *(_with_error(sampler.sample(row.options), q) for q in quantities))
            for row in paper.TABLE_11
        ],
    )
    page.table("Table 11, runs", *_runs(sampler, paper.TABLE_11))
    page.omit("The paper's own values in table 11", "Our copy of its text ends before them.")
