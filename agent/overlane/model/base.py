"""The base of every model that users write, and how its errors are worded."""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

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

MAX_ERRORS_SHOWN = 10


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
        known = _keys_of(cls)
        if not isinstance(data, dict) or data.keys() <= known:
            return data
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


def parse(model: type[M], data: object, source: str | Path) -> M:
    """Checks what a user wrote. Relative paths in it are relative to `source`, if a file."""
    folder = source.parent if isinstance(source, Path) else None
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        lines = [f"{source}: {_describe(e, data)}" for e in error.errors()[:MAX_ERRORS_SHOWN]]
        raise InputError("\n".join(dict.fromkeys(lines))) from None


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


def _describe(error: ErrorDetails, data: object) -> str:
    where = ""
    for step in error["loc"]:
        if isinstance(step, int) and isinstance(data, list) and step < len(data):
            data = data[step]
            name = data.get("name") if isinstance(data, dict) else None
            where += f"[{name if isinstance(name, str) and name.isprintable() else step}]"
        else:
            data = data.get(step) if isinstance(data, dict) else None
            where += f".{step}"
    if error["type"] == "missing":
        what = "this key is required"
    elif error["type"] == "value_error":
        what = error["msg"].removeprefix("Value error, ")
    elif error["type"] in ("model_type", "dict_type"):
        what = "expected keys and values"
    else:
        what = error["msg"].replace("Input should be", "expected").replace("a valid ", "a ")
        what = what[0].lower() + what[1:].replace("a tuple", "a list").replace("a int", "an int")
        secret = any(word in where for word in ("key", "token", "env"))
        if not secret and isinstance(error["input"], str | int | float):
            what += f", got {error['input']!r:.60}"
    return f"{where.removeprefix('.')}: {what}" if where else what


def _check_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or not 0 < len(name.encode()) <= 100:
        raise ValueError("expected a name of 1 to 100 printable bytes, with no outer spaces")
    return name


def _label_text(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _not_a_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder = info.context.get("folder") if info.context else None
    return ((folder or Path()) / path.expanduser()).absolute()


Name = Annotated[str, AfterValidator(_check_name)]
Text = Annotated[str, BeforeValidator(_label_text)]
Labels = Annotated[dict[Text, Text], Field(max_length=64)]
Amount = Annotated[float, Field(ge=0, le=1e15), BeforeValidator(_not_a_truth_value)]
Positive = Annotated[float, Field(gt=0, le=1e15), BeforeValidator(_not_a_truth_value)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_not_a_truth_value)]
Whole = Annotated[int, Field(ge=0, le=10**9), BeforeValidator(_not_a_truth_value)]
FilePath = Annotated[Path, AfterValidator(_beside_the_file)]
