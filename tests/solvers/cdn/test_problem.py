import json

import pytest

from overlane.errors import InputError
from overlane.solvers.runner import load, warnings_of
from tests.solvers.cdn.cases import only, two_towns

DEMAND = {"west": (10, 1500.5), "east": (0, 40)}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scenarios": [{"name": "a", "probability": 0.9}]}, "sum to 1, not 0.9"),
        ({"scenarios": [{"name": "a"}, {"name": "b"}]}, "sum to 1, not 2"),
        ({"scenarios": [{"name": "a", "probability": -1}]}, r"\[a\].probability"),
        ({"scenarios": [{"name": "a", "probability": 0.5}] * 2}, "scenario 'a' is defined 2"),
        ({"scenarios": []}, "at least one scenario"),
        ({"scenarios": only(west=[1, -2])}, "demand_mbps.west.*got -2"),
        ({"scenarios": only(west=[1, 2], east=[1])}, "'west'.* has 2, but 'east'.* has 1"),
        (
            {
                "scenarios": [
                    *only(west=[1]),
                    {"name": "b", "probability": 0, "demand_mbps": DEMAND},
                ]
            },
            "scenario 'b' has 2",
        ),
        ({"physical": [{"name": "cloud"}]}, "site 'cloud' is defined 2"),
        ({"physical": [{"name": "a", "cost": -1}]}, r"\[a\].cost"),
        ({"virtual": [{"name": "a", "capacity_mbps": -1}]}, r"\[a\].capacity_mbps"),
        ({"virtual": [{"name": "a", "cost": 1}]}, "did you mean 'cost_per_mbps'"),
        ({"service_level": 95}, "service_level"),
        ({"max_rtt_ms": -1}, "max_rtt_ms"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        load(two_towns(**changes))


def warnings(**changes):
    return " ".join(warnings_of(load(two_towns(**changes))[1]))


def test_a_misspelt_name_draws_a_warning():
    assert "did you mean 'east'?" in warnings(scenarios=only(west=[1], eats=[1]))
    assert "did you mean 'cloud'?" in warnings(virtual=[{"name": "Cloud"}])
    latency = two_towns()["latency"] | {"cloud": {"west": 10, "eats": 10}}
    assert "did you mean 'eats'?" in warnings(latency=latency)


def test_missing_pairs_and_unused_places_draw_none():
    assert warnings(latency=two_towns()["latency"] | {"cloud": {"west": 10}}) == ""
    assert warnings(physical=[{"name": "west-rack"}]) == ""


def test_a_limit_that_binds_nothing_draws_a_warning():
    assert "service_level" in warnings(service_level=0)


def demand_from(folder, table):
    (folder / "demand.csv").write_text(table)
    problem = two_towns(scenarios=[{"name": "high", "demand_mbps": "demand.csv"}])
    (folder / "problem.json").write_text(json.dumps(problem))
    return load(folder / "problem.json")[1].scenarios[0].demand_mbps


@pytest.mark.parametrize(
    "table",
    [
        "slot,west,east\n1,10,0\n2,1500.5,40\n",
        "west,east\n10,0\n1500.5,40\n",
        "slot,west,east,Notes\n1,10,0,checked\n2,1500.5,40,\n",
        "\ufeffForecast\n\nMonth;west;east\r\n2031-01;10;0\r\n2031-02;1.500,5;40 Mb/s\r\n",
        "consumer,Q1,Q2\nwest,10,1500.5\neast,0,40\n",
        "Consumer,Slot,Demand (Mb/s)\nwest,10,1500.5\nwest,9,10\neast,9,0\neast,10,40\n",
        "scenario,slot,west,east\nlow,1,1,1\nhigh,1,10,0\nlow,2,1,1\nhigh,2,1500.5,40\n",
    ],
)
def test_demand_from_a_table(tmp_path, table):
    assert demand_from(tmp_path, table) == DEMAND


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("slot,west,east\n1,10\n", "line 2: 'east' has no figure for slot 1"),
        ("slot,west\n1,10,20\n", "line 2: 3 cells under 2 titles"),
        ("slot,west\n1,-10\n", "line 2: 'west' has a negative demand"),
        ("slot,west\n1,lots\n", "line 2: expected a number, got 'lots'"),
        ("slot,west\n1,10\n1,20\n", "line 3: 'west' has a second figure"),
        ("slot,west,west\n1,10,20\n", "'west' has a second figure"),
        ("slot,west,Total\n1,10,10\n", "'Total' would count the demand twice"),
        ("slot,west\n", "demand below it"),
        ("1,10,20\n2,10,20\n", "expected a header"),
        (",west\n1,10\n", "title the first column"),
        ("consumer,slot,mbps\nwest,1,10\neast,2,10\n", "'west' has no figure for slot 2"),
        ("consumer,slot,cost\nwest,1,10\n", "expected a column `mbps`"),
        ("scenario,west\nHigh,10\n", "no row is of scenario 'high'; did you mean 'High'"),
    ],
)
def test_a_bad_table_is_named(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        demand_from(tmp_path, table)
