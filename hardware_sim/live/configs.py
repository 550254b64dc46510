"""The config files that a live run hands to the unmodified programs."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

Table = Mapping[str, object]


def config_text(tables: Mapping[str, Table | Sequence[Table]]) -> str:
    lines = []
    for name, content in tables.items():
        for table in [content] if isinstance(content, Mapping) else content:
            lines.append(f"[{name}]" if table is content else f"[[{name}]]")
            given = {key: value for key, value in table.items() if value is not None}
            lines += [f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}" for key, value in given.items()]
            lines.append("")
    return "\n".join(lines)


def write_config(path: Path, tables: Mapping[str, Table | Sequence[Table]]) -> Path:
    path.write_text(config_text(tables), encoding="utf-8")
    return path
