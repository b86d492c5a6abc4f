"""The base of every model that users write, and the types of their fields."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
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
    ValidationInfo,
    model_validator,
)

from overlane.errors import suggest
from overlane_protocol.address import split_address

MAX_LABELS = 64  # release 1.0 rejects a profile or service with more

_UNITS = {"ms": "ms", "s": "s|sec", "mib": "MiB", "mbps": "Mbps|Mb/s|Mbit/s"}


class Model(BaseModel):
    """A frozen model that refuses unknown keys from users, and ignores those from peers."""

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


def require_known(name: str, known: Collection[str], who: str, where: str) -> None:
    if name not in known:
        raise ValueError(f"{who} {name!r}, which is not in {where}{suggest(name, known)}")


def _check_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or not 0 < len(name.encode()) <= 100:
        raise ValueError("expected a name of 1 to 100 printable bytes, with no outer spaces")
    return normalize("NFC", name)  # macOS writes ü as two characters


def fits_a_url(name: str) -> str:
    if "/" in name:
        raise ValueError("expected a name without '/'")
    return name


def _check_address(text: str) -> str:
    split_address(text)
    return text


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


def beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder = info.context.get("folder") if info.context else None
    try:
        return ((folder or Path()) / path.expanduser()).absolute()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} is nobody's home folder") from None


Name = Annotated[str, AfterValidator(_check_name), BeforeValidator(_truth_as_text)]
Address = Annotated[str, AfterValidator(_check_address)]  # host:port
Text = Annotated[str, BeforeValidator(_truth_as_text)]
UnlimitedLabels = dict[Text, Annotated[Text, BeforeValidator(_label_value)]]
Labels = Annotated[UnlimitedLabels, Field(max_length=MAX_LABELS)]  # those that are gossiped
NOT_A_TRUTH_VALUE = BeforeValidator(_not_a_truth_value)
Amount = Annotated[float, Field(ge=0, le=1e15), NOT_A_TRUTH_VALUE]
Positive = Annotated[float, Field(gt=0, le=1e15), NOT_A_TRUTH_VALUE]
Share = Annotated[float, Field(ge=0, le=1), NOT_A_TRUTH_VALUE]
Whole = Annotated[int, Field(ge=0, le=10**9), NOT_A_TRUTH_VALUE]
FilePath = Annotated[Path, AfterValidator(beside_the_file), BeforeValidator(_number_as_text)]
