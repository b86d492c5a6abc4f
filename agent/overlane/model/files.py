"""Reading users' YAML and JSON files."""

from pathlib import Path
from typing import Any

import yaml

from overlane.errors import InputError
from overlane.model.base import M, parse


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: expected text in UTF-8") from None


def parse_document(text: str, source: str | Path) -> Any:
    try:
        return yaml.safe_load(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{source}: line {line}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: {error}") from None


def read_document(path: Path) -> Any:
    return parse_document(read_text(path), path)


def read_model(model: type[M], path: Path) -> M:
    return parse(model, read_document(path), path)
