"""The documented payloads."""

import json
from pathlib import Path

from jsonschema import Draft202012Validator

FOLDER = Path(__file__).parents[2] / "docs" / "schemas"


def validate(name, payload):
    """The payload meets its schema, and has no field that the schema leaves out."""
    schema = json.loads((FOLDER / f"{name}.json").read_text())
    Draft202012Validator.check_schema(schema)
    Draft202012Validator(schema | {"additionalProperties": False}).validate(payload)
