"""TOML files to frozen dataclasses, and back as commented examples.

A field holds its type, range, description and default together:

    port: Annotated[int, About("gpsd's TCP port", low=1, high=65535)] = 2947

Types are str, int, float, bool, Path, Literal, `X | None`, `tuple[X, ...]`, `dict[str, X]` and other dataclasses
(tables). A check across fields goes in `__post_init__`, which raises SettingError.
"""

import dataclasses
import difflib
import json
import os
import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass
from datetime import date
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, NoReturn, TypeVar, Union, get_args, get_origin, get_type_hints

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import decode_text

SYSTEM_FOLDER = Path("/etc/sferic")

_MOST_BYTES = 4_000_000  # ten times a scenario of 2,000 stations
_MOST_KEY_PARTS = 16  # tomllib's work grows with their square
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^[ \t]*+\[{{0,2}}|[{{,])(?:{_KEY_PART}\.){{{_MOST_KEY_PARTS}}}", re.MULTILINE)

_T = TypeVar("_T")
_Key = tuple[str | int, ...]
_WORDS = {str: "text in quotes", Path: "a path in quotes", int: "a whole number", float: "a number"}
_WORDS |= {bool: "true or false", dict: "a table", list: "a list"}


@dataclass(frozen=True)
class About:
    """What a setting means and may be."""

    description: str
    low: float | None = None
    high: float | None = None
    example: object = None  # shown in a written config where there is no default
    installed: Path | None = None  # the default of a path when the config is in SYSTEM_FOLDER


class SettingError(ValueError):
    """Raised by a dataclass's own checks, so that the message can give the key's line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key} {problem}")
        self.key, self.problem = key, problem


class _Setting(NamedTuple):
    name: str
    kind: Any
    about: About
    default: Any


def _settings(cls: Any) -> Iterator[_Setting]:
    hints = get_type_hints(cls, include_extras=True)
    for field in dataclasses.fields(cls):
        kind, about = hints[field.name], About("")
        if get_origin(kind) is Annotated:
            kind, about = get_args(kind)
        if get_origin(kind) in (Union, UnionType):
            (kind,) = (option for option in get_args(kind) if option is not NoneType)
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if field.init:
            yield _Setting(field.name, kind, about, default)


def key_lines(text: str) -> dict[_Key, int]:
    """The line of each table and key. tomllib keeps no positions, and messages need no more than this."""
    lines: dict[_Key, int] = {}
    repeats: dict[_Key, int] = {}
    table: _Key = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)([\w\s.\"'-]+)]+\s*(#|$)", line):
            table = ()
            for name in re.findall(r"[\w-]+", header[2]):
                table = (*table, repeats[table], name) if table in repeats else (*table, name)
            if header[1] == "[[":
                lines.setdefault(table, number)
                repeats[table] = repeats.get(table, -1) + 1
                table = (*table, repeats[table])
            lines[table] = number
        elif pair := re.match(r"([\w\s.\"'-]+)=", line):
            lines.setdefault((*table, *re.findall(r"[\w-]+", pair[1])), number)
    return lines


class _Loader:
    def __init__(self, path: Path, text: str, root: Any) -> None:
        self._path, self._lines, self._root = path, key_lines(text), root
        self._folder = path.absolute().parent

    def _fail(self, key: _Key, problem: str) -> NoReturn:
        line = next((self._lines[key[:end]] for end in range(len(key), 0, -1) if key[:end] in self._lines), None)
        name = ".".join(part if part.isprintable() else ascii(part) for part in key if isinstance(part, str))
        raise InputError(f"{self._path}{f', line {line}' if line else ''}: {f'{name} {problem}'.strip()}")

    def table(self, cls: Any, given: dict[str, Any], key: _Key) -> Any:
        settings = {setting.name: setting for setting in _settings(cls)}
        for name in given:
            if name not in settings:
                self._fail((*key, name), f"is not a setting; {self._suggestion(name, list(settings))}")
        values = {name: self._setting(setting, given, (*key, name)) for name, setting in settings.items()}
        try:
            return cls(**values)
        except SettingError as error:
            parts = (int(part) if part.isdigit() else part for part in error.key.split("."))
            self._fail((*key, *parts), error.problem)
        except ValueError as error:
            self._fail(key, f"is wrong: {error}" if key else str(error))

    def _suggestion(self, name: str, known: list[str]) -> str:
        for table in _settings(self._root):
            if dataclasses.is_dataclass(table.kind) and any(name == other.name for other in _settings(table.kind)):
                return f"it belongs under [{table.name}]"
        near = difflib.get_close_matches(name.lower(), known, 1) or [word for word in known if name.lower() in word]
        return f"did you mean {near[0]}?" if near else f"the settings here are {', '.join(known)}"

    def _setting(self, setting: _Setting, given: dict[str, Any], key: _Key) -> Any:
        name, kind, about, default = setting
        if name in given:
            return self._value(kind, about, given[name], key)
        if dataclasses.is_dataclass(kind) and (default is MISSING or default == _bare(kind)):
            return self.table(kind, {}, key)
        if default is MISSING:
            self._fail(key, f"is missing: {about.description}".rstrip(": "))
        if about.installed and self._folder == SYSTEM_FOLDER:
            return about.installed
        return self._folder / default if isinstance(default, Path) else default

    def _value(self, kind: Any, about: About, value: Any, key: _Key) -> Any:
        if dataclasses.is_dataclass(kind):
            return self.table(kind, self._checked(dict, value, key), key)
        origin, arguments = get_origin(kind), get_args(kind)
        if origin is tuple:
            if isinstance(value, dict):
                self._fail(key, f"is a list of tables: write [[{key[-1]}]]")
            items = self._checked(list, value, key)
            return tuple(self._value(arguments[0], about, item, (*key, index)) for index, item in enumerate(items))
        if origin is dict:
            pairs = self._checked(dict, value, key).items()
            return {name: self._value(arguments[1], about, item, (*key, name)) for name, item in pairs}
        if origin is Literal:
            if value not in arguments:
                self._fail(key, f"must be one of {', '.join(map(str, arguments))}, not {value!r}")
            return value
        value = self._checked(kind, value, key)
        if kind in (int, float):
            self._check_range(about, value, key)
        return self._folder / os.path.expanduser(value) if kind is Path else kind(value)

    def _checked(self, kind: type, value: Any, key: _Key) -> Any:
        if kind is str and isinstance(value, date):
            return value.isoformat()
        accepted: dict[type, tuple[type, ...]] = {float: (int, float), Path: (str,)}
        if type(value) not in accepted.get(kind, (kind,)):
            self._fail(key, f"must be {_WORDS[kind]}, not {_WORDS.get(type(value), 'a date')}")
        if kind is Path and (not value or "\0" in value):
            self._fail(key, "must name a file or folder")
        return value

    def _check_range(self, about: About, value: float, key: _Key) -> None:
        if not -(2**63) < value < 2**63:  # NaN too
            self._fail(key, "must be a finite number")
        if about.low is not None and value < about.low:
            self._fail(key, f"must be at least {about.low:g}, not {value}")
        if about.high is not None and value > about.high:
            self._fail(key, f"must be at most {about.high:g}, not {value}")


def _bare(cls: Any) -> Any:
    """The table with every default, if it has them all."""
    return MISSING if any(setting.default is MISSING for setting in _settings(cls)) else cls()


def _syntax_error(path: Path, text: str, error: Exception) -> InputError:
    """Names the cause without quoting the line, which may hold a secret."""
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
    cause, number = (found[1], int(found[2])) if found else (str(error), text.rstrip().count("\n") + 1)
    hints = {
        "[\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb]": 'use straight quotes (")',
        "[\u00a0\u200b\u202f]": "retype the line, which has an invisible character",
        r"=\s*-?\d+,\d": "write a decimal point, not a comma",
        r"\\": "write a path with / or in 'single quotes'",
        r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "write true or false",
        r"=\s*[A-Za-z/]": 'put text in "quotes"',
        r"^\s*\w+\s*:": "write key = value",
        "^```": "remove the lines of backquotes",
    }
    line = text.split("\n")[number - 1]
    hint = next((f"; {advice}" for pattern, advice in hints.items() if re.search(pattern, line)), "")
    return InputError(f"{path}, line {number}: not valid TOML: {cause}{hint}")


def read_text(path: Path, most_bytes: int = _MOST_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is over {most_bytes:,} bytes, so it is not the right file")
    return decode_text(data, str(path))


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}, line {line}: the key has more than {_MOST_KEY_PARTS} parts")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, error) from None


def load_text(text: str, path: Path, cls: type[_T]) -> _T:
    """The config that `path` would give if it held this text."""
    config: _T = _Loader(path, text, cls).table(cls, parse_toml(text, path), ())
    return config


def load(path: Path | str, cls: type[_T]) -> _T:
    """Read a config. Relative paths in it are taken from its own folder."""
    return load_text(read_text(Path(path)), Path(path), cls)


def toml_value(value: object) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _render(cls: Any, values: Mapping[str, Any], prefix: str) -> list[str]:
    keys: list[str] = []
    tables: list[str] = []
    for name, kind, about, default in _settings(cls):
        listed = get_args(kind)[0] if get_origin(kind) is tuple else None
        if dataclasses.is_dataclass(kind):
            inner = _render(kind, values.get(name, {}), f"{prefix}{name}.")
            tables += ["", *_comment(about.description), f"[{prefix}{name}]", *inner]
        elif dataclasses.is_dataclass(listed):
            inner = [f"[[{prefix}{name}]]", *_render(listed, {}, f"{prefix}{name}.")]
            tables += ["", *_comment(about.description), *(row if row[:1] in "#" else f"#{row}" for row in inner)]
        else:
            shown = values.get(name, about.installed or (about.example if default in (MISSING, None, ()) else default))
            mark = "" if name in values or default is MISSING else "#"
            keys += [*_comment(about.description), f"{mark}{name} = {toml_value('' if shown is None else shown)}"]
    return keys + tables


def render(cls: type, values: Mapping[str, Any]) -> str:
    """A config with `values` set (a dict for each table), and every other setting described and commented out."""
    return "\n".join(_render(cls, values, "")).strip() + "\n"
