"""`overlane generate`, whose flags are the fields of the chosen kind's options."""

import argparse
import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, get_args, get_origin

import yaml
from pydantic.fields import FieldInfo

from overlane.cli.output import writing
from overlane.errors import InputError, suggest
from overlane.files.yaml_loader import NUMBER
from overlane.model.base import Model
from overlane.replay import generator as replays
from overlane.solvers.runner import KINDS, generate, kind_named, unknown_name

GENERATED = (*KINDS, "replay")
LARGEST_YAML_BYTES = 1_000_000  # nobody edits more by hand, and JSON is read far faster


class _Parser(argparse.ArgumentParser):
    """Raises a bad flag as an `InputError`, so that it is reported like any other."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}")


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Also quotes text that only our reader takes for a number, such as `1e3`."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(f"(?:{NUMBER.pattern})$"), list("+-.0123456789")
)


def generate_from(arguments: Sequence[str]) -> None:
    kind = _parser(add_help=False, nargs="?").parse_known_args(arguments)[0].kind
    fields = _generator(kind)[0].model_fields if kind else {}
    parser = _parser(add_help=True, nargs=None)
    flags = {f"--{name.replace('_', '-')}": name for name in fields}
    for flag, name in flags.items():
        parser.add_argument(flag, default=argparse.SUPPRESS, **_flag_of(fields[name]))
    given, unknown = parser.parse_known_args(arguments)
    if unknown:
        known = [*flags, "--seed", "--json", "--output"]
        hint = suggest(unknown[0], known) or f"; expected one of {', '.join(known)}"
        parser.error(f"unknown flag {unknown[0]!r}{hint}")
    options = {name: value for name, value in vars(given).items() if name in fields}
    problem = _generator(kind)[1](given.seed, **options)
    if given.output is None:
        print(_as_text(problem, given.json), end="", flush=True)
        return
    with writing(given.output):
        given.output.write_text(_as_text(problem, given.output.suffix == ".json"), encoding="utf-8")
    if given.json:
        print(json.dumps({"file": str(given.output)}))


def _generator(kind: str) -> tuple[type[Model], Callable[..., dict[str, Any]]]:
    """The kind's options, and what makes a file's content from a seed and their values."""
    if kind not in GENERATED:
        raise InputError(unknown_name("kind", kind, GENERATED))
    if kind in KINDS:
        return kind_named(kind).options, partial(generate, kind)
    return replays.Options, replays.generate


def _parser(*, add_help: bool, nargs: Any) -> _Parser:
    parser = _Parser(
        prog="overlane generate",
        description="Write a random problem or replay. `KIND --help` lists its flags.",
        add_help=add_help,
        allow_abbrev=False,
    )
    parser.add_argument("kind", metavar="KIND", nargs=nargs, help=", ".join(GENERATED))
    parser.add_argument("--seed", type=int, default=0, help="The same seed gives the same file.")
    parser.add_argument("--json", action="store_true", help="Print JSON instead of YAML.")
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="Write to this file.")
    return parser


def _flag_of(field: FieldInfo) -> dict[str, Any]:
    """Values stay text here: the options' own model converts and checks them."""
    value = field.default
    shown = ",".join(map(str, value)) if isinstance(value, tuple | list) else value
    default = "" if field.is_required() or shown in (None, "") else f" [{shown}]"
    flag = {"help": f"{field.description or ''}{default}".replace("%", "%%")}
    types = [field.annotation, *get_args(field.annotation)]
    if bool in types:
        return flag | {"action": argparse.BooleanOptionalAction}
    if any(get_origin(each) in (list, tuple) for each in types):
        return flag | {"type": lambda text: text.split(","), "metavar": "A,B"}
    return flag


def _as_text(problem: dict[str, Any], as_json: bool) -> str:
    text = json.dumps(problem, allow_nan=False)
    if as_json or len(text) > LARGEST_YAML_BYTES:
        return text + "\n"
    plain = json.loads(text)  # no tuples, and no shared parts to become aliases
    return yaml.dump(plain, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)
