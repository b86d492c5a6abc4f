"""The base of every model that users write, and how its errors are worded."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args
from unicodedata import normalize

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from overlane.errors import InputError, suggest
from overlane.model.lines import LineFinder

MAX_ERRORS_SHOWN = 10

_UNITS = {"ms": "ms", "s": "s|sec", "mib": "MiB", "mbps": "Mbps|Mb/s|Mbit/s"}


class Model(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_by_name=True,
        serialize_by_alias=True,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict):
            return data
        known = _keys_of(cls)
        if data.keys() <= known:
            return _as_meant(cls, data)
        if info.context and info.context.get("from_peer"):
            return {key: value for key, value in data.items() if key in known}
        key = str(next(key for key in data if key not in known))
        hint = suggest(key, known) or f"; expected one of {', '.join(sorted(known))}"
        raise ValueError(f"unknown key {key!r}{hint}")


M = TypeVar("M", bound=BaseModel)


@cache
def _keys_of(model: type[BaseModel]) -> frozenset[str]:
    fields = model.model_fields
    return frozenset([*fields, *(field.alias for field in fields.values() if field.alias)])


@cache
def _lenient_keys(model: type[BaseModel]) -> tuple[frozenset[str], dict[str, re.Pattern[str]]]:
    """The keys whose default is an empty list or section, and those that end in a unit."""
    sections, quantities = set(), {}
    for name, field in model.model_fields.items():
        optional = type(None) in get_args(field.annotation)
        if (field.default_factory or field.default == ()) and not optional:
            sections.add(field.alias or name)
        if "_" in name and "_per_" not in name and (unit := _UNITS.get(name.split("_")[-1])):
            quantities[name] = re.compile(rf"([0-9.]+)\s*(?:{unit})")
    return frozenset(sections), quantities


def _as_meant(model: type[BaseModel], data: dict[str, Any]) -> dict[str, Any]:
    """`labels:` with nothing under it is left out, and `max_rtt_ms: 80 ms` is 80."""
    sections, quantities = _lenient_keys(model)
    if None in data.values():
        data = {k: value for k, value in data.items() if value is not None or k not in sections}
    for key, quantity in quantities.items():
        if isinstance(text := data.get(key), str) and (found := quantity.fullmatch(text)):
            data = data | {key: found[1]}
    return data


def parse(model: type[M], data: object, source: str | Path) -> M:
    """Checks what a user wrote. Relative paths in it are relative to `source`, if a file."""
    folder = source.parent if isinstance(source, Path) else None
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        finder = LineFinder(source, data)
        faults = []
        for fault in _first_causes(error.errors(include_url=False)):
            line = finder.line_of(fault["loc"], fault["msg"])
            faults.append(f"{source}: {_describe(fault, data)}{f' (line {line})' if line else ''}")
        raise InputError("\n".join(dict.fromkeys(faults))) from None


def from_peer(model: type[M], data: object) -> M:
    """Checks what another agent wrote. It may be newer, so unknown keys are ignored."""
    return model.model_validate(data, context={"from_peer": True})


def compact(model: BaseModel) -> dict[str, Any]:
    """Plain values, without those that are defaults."""
    return model.model_dump(mode="json", exclude_defaults=True)


def require_unique(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name!r} is defined {count} times")


def _first_causes(errors: list[ErrorDetails]) -> list[ErrorDetails]:
    """pydantic also calls a list too short when it is only its items that are wrong."""
    shown = errors[:MAX_ERRORS_SHOWN]
    around = {error["loc"][:n] for error in shown for n in range(len(error["loc"]))}
    return [e for e in shown if e["type"] != "too_short" or e["loc"] not in around]


def _describe(error: ErrorDetails, data: object) -> str:
    where = ""
    for step in error["loc"]:
        if isinstance(step, int) and isinstance(data, list) and step < len(data):
            data = data[step]
            name = data.get("name") if isinstance(data, dict) else None
            where += f"[{name if isinstance(name, str) and name.isprintable() else step}]"
        else:
            data = data.get(step) if isinstance(data, dict) else None
            where += f".{step}" if str(step).isprintable() else f".{step!r}"
    if error["type"] == "missing":
        what = "this key is required"
    elif error["type"] == "value_error":
        what = error["msg"].removeprefix("Value error, ")
    elif error["type"] in ("model_type", "dict_type"):
        what = "expected keys and values"
    else:
        what = error["msg"].replace("Input should be", "expected").replace("a valid ", "a ")
        what = what[0].lower() + what[1:].replace("a tuple", "a list").replace("a int", "an int")
        what = what.replace(" after validation", "").replace("tuple should", "list should")
        what = what.partition(", unable to ")[0]
        secret = any(word in where for word in ("key", "token", "env"))
        if not secret and isinstance(error["input"], str | int | float):
            what += f", got {error['input']!r:.60}"
    return f"{where.removeprefix('.')}: {what}" if where else what


def _check_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or not 0 < len(name.encode()) <= 100:
        raise ValueError("expected a name of 1 to 100 printable bytes, with no outer spaces")
    return normalize("NFC", name)  # macOS writes ü as two characters


def _truth_as_text(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _number_as_text(value: object) -> object:
    return str(_truth_as_text(value)) if isinstance(value, int | float) else value


def _label_value(value: object) -> object:
    """`gpu: True` must match `gpu: true`."""
    return str(value).lower() if value in ("True", "TRUE", "False", "FALSE") else value


def _not_a_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder = info.context.get("folder") if info.context else None
    try:
        return ((folder or Path()) / path.expanduser()).absolute()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} is nobody's home folder") from None


Name = Annotated[str, AfterValidator(_check_name), BeforeValidator(_truth_as_text)]
Text = Annotated[str, BeforeValidator(_truth_as_text)]
Labels = Annotated[dict[Text, Annotated[Text, BeforeValidator(_label_value)]], Field(max_length=64)]
Amount = Annotated[float, Field(ge=0, le=1e15), BeforeValidator(_not_a_truth_value)]
Positive = Annotated[float, Field(gt=0, le=1e15), BeforeValidator(_not_a_truth_value)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_not_a_truth_value)]
Whole = Annotated[int, Field(ge=0, le=10**9), BeforeValidator(_not_a_truth_value)]
FilePath = Annotated[Path, AfterValidator(_beside_the_file), BeforeValidator(_number_as_text)]
