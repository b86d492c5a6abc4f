from overlane.files.latency import LatencyField
from overlane.files.validation import parse
from overlane.model.base import Model

HOME = {"home": {"paris": 12, "oslo": 35}, "paris": {"home": 12}, "oslo": {"home": 35}}
DEMAND = {"west": [10, 20], "east": [30, 40]}


class Problem(Model):
    latency: LatencyField


def latency_of(value, folder):
    return parse(Problem, {"latency": value}, folder / "problem.yaml").latency
