"""Setting a few keys in a config that its user may have edited, and leaving the rest as it is."""

import re
from collections.abc import Mapping
from pathlib import Path

import tomlkit

from station_daemon.basics.config import parse_toml, toml_value
from station_daemon.basics.errors import JobError
from station_daemon.enrolment.changes import Changes

Tables = Mapping[str, Mapping[str, object]]


def _with_line_for(text: str, table: str, key: str) -> str:
    """In place of its commented example, or else first. tomlkit would put it under the next table's description."""
    example = rf"((?:(?![# \t]*\[).*\n)*?)# *{key} *=.*\n"
    return re.sub(rf"(?m)^([ \t]*\[{table}\].*\n)(?:{example})?", rf"\1\2{key} = 0\n", text, count=1)


def set_keys(changes: Changes, path: Path, tables: Tables) -> None:
    """The result is parsed again, and used only if nothing else in it has changed."""
    text, name = changes.read(path), changes.path(path)
    for table, keys in tables.items():
        for key, value in keys.items():
            wanted, item = parse_toml(text, name), tomlkit.value(toml_value(value))
            settings = wanted.setdefault(table, {})
            if settings.get(key) == item:
                continue
            document = tomlkit.parse(text if key in settings else _with_line_for(text, table, key))
            document.setdefault(table, {})[key] = settings[key] = item
            if parse_toml(text := document.as_string(), name) != wanted:
                raise JobError(f"cannot edit {name}: set {table}.{key} = {toml_value(value)} there, and run this again")
    changes.write(path, text)
