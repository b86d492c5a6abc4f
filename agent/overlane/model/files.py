"""Reading users' YAML and JSON files."""

from pathlib import Path
from typing import Any

from overlane.model.base import M, parse
from overlane.model.documents import parse_document
from overlane.model.text import decode, read_bytes

__all__ = ["parse_document", "read_document", "read_model", "read_text"]


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def read_document(path: Path) -> Any:
    return parse_document(read_text(path), path)


def read_model(model: type[M], path: Path) -> M:
    return parse(model, read_document(path), path)
