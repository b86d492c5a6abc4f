"""An editor that uses `overlane schema` accepts every file that the project ships."""

import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from overlane.cli.solve import schema

ROOT = Path(__file__).parents[2]
FILES = [*ROOT.glob("deploy/examples/*.yaml"), *ROOT.glob("docker/world/**/*.yaml")]


def schema_name(document):
    if "kind" in document:
        return document["kind"]
    return "replay" if "demand" in document else "catalog" if "services" in document else "config"


@pytest.mark.parametrize(
    "path",
    sorted(path for path in FILES if path.name != "hosts.yaml"),  # it has no schema
    ids=lambda path: str(path.relative_to(ROOT)),
)
def test_a_shipped_file_fits_its_schema(path, capsys):
    document = yaml.safe_load(path.read_text())
    schema(schema_name(document))
    editor = Draft202012Validator(json.loads(capsys.readouterr().out))
    editor.validate(document)
    assert not editor.is_valid(document | {"typo": 1})
