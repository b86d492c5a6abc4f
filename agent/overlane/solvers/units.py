"""Restates a problem in units that suit a solver, and its result in the units of the file.

Solvers have absolute tolerances, and take a price of 1e-9 for nothing. So each kind says what its
keys measure, and its methods only ever see amounts of an ordinary size. Units are powers of ten,
which keep a number's digits as they were written, and so keep ties and exact fits.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from statistics import median_low
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

from pydantic import BaseModel, Field

from overlane.model.base import NOT_A_TRUTH_VALUE

LARGEST = 1e30  # room for a price in a tiny currency for each Eb/s; more is a mistake
NEAR_DECADES = 2  # amounts this near their ideal size stay as they are, which is the usual case

Quantity = Annotated[float, Field(ge=0, le=LARGEST), NOT_A_TRUTH_VALUE]

T = TypeVar("T")
P = TypeVar("P")


class Dimension(NamedTuple):
    """What a key measures, as the power of each base quantity."""

    money: int = 0
    bandwidth: int = 0
    time: int = 0
    cpu: int = 0
    memory: int = 0


MONEY = Dimension(money=1)
BANDWIDTH = Dimension(bandwidth=1)
TIME = Dimension(time=1)
CPU = Dimension(cpu=1)
MEMORY = Dimension(memory=1)
MONEY_PER_BANDWIDTH = Dimension(money=1, bandwidth=-1)
MONEY_PER_TIME = Dimension(money=1, time=-1)
PER_TIME = Dimension(time=-1)


class Units(NamedTuple):
    """The units of a restated problem: each is ten to this power of the file's own."""

    money: int = 0
    bandwidth: int = 0
    time: int = 0
    cpu: int = 0
    memory: int = 0

    def power(self, dimension: Dimension) -> int:
        return sum(mine * its for mine, its in zip(self, dimension, strict=True))

    def in_file(self, amount: float, dimension: Dimension) -> float:
        return _shifted(amount, self.power(dimension))

    def text(self, amount: float, dimension: Dimension, digits: int = 6) -> str:
        """For a sentence, which no one restates afterwards."""
        return f"{self.in_file(amount, dimension):.{digits}g}"


def unit_for(ideal: float, *groups: Iterable[float | None]) -> int:
    """The power of ten that brings amounts near to `ideal`, such as install and access costs.

    A group counts by its median, so that a prohibitive cost or an unlimited capacity does not.
    The smallest and the largest group end up equally far from the ideal.
    """
    amounts = ([x for x in group if x] for group in groups)
    sizes = [math.log10(median_low(each) / ideal) for each in amounts if each]
    decades = (min(sizes) + max(sizes)) / 2 if sizes else 0
    return round(decades) if abs(decades) > NEAR_DECADES else 0


@dataclass(frozen=True)
class Dimensions(Generic[P]):
    """What one kind's keys measure, at any depth of a problem or a result."""

    units_for: Callable[[P], Units] = lambda problem: Units()
    problem: Mapping[str, Dimension] = field(default_factory=dict)
    result: Mapping[str, Dimension] = field(default_factory=dict)
    objective: Dimension = field(default_factory=Dimension)

    def restate_problem(self, problem: P, units: Units) -> P:
        return _restate(problem, {key: -units.power(of) for key, of in self.problem.items()})

    def restate_result(self, result: T, units: Units) -> T:
        keys = {**self.result, "objective": self.objective, "bound": self.objective}
        return _restate(result, {key: units.power(of) for key, of in keys.items()})


def _restate(value: T, powers: Mapping[str, int]) -> T:
    return _copy(value, 0, powers) if any(powers.values()) else value


def _copy(value: Any, power: int, powers: Mapping[str, int]) -> Any:
    """Every number under a key is shifted by its power, down to the next object with keys."""
    if isinstance(value, float | int):
        return _shifted(value, power)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, tuple | list):
        return type(value)([_copy(each, power, powers) for each in value])
    if isinstance(value, dict):
        return {key: _copy(each, power, powers) for key, each in value.items()}

    def copied(keys: Iterable[str]) -> dict[str, Any]:
        return {key: _copy(getattr(value, key), powers.get(key, 0), powers) for key in keys}

    if isinstance(value, BaseModel):
        model = value.model_copy()
        vars(model).clear()  # cached properties hold the old amounts
        vars(model).update(copied(type(value).model_fields))
        for key, each in copied(value.__private_attributes__).items():
            setattr(model, key, each)
        return model
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **copied(each.name for each in fields(value)))
    raise TypeError(f"cannot restate a {type(value).__name__}")


def _shifted(amount: float, power: int) -> float:
    """Moves the decimal point of the shortest text for the amount: 2e-8 times 1e8 is exactly 2."""
    if not power or not math.isfinite(amount):
        return amount
    digits, _, exponent = repr(float(amount)).partition("e")
    return float(f"{digits}e{int(exponent or 0) + power}")
