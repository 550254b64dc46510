"""The schemas and the manual's tables that follow from the records. `python -m tests.support.tables` rewrites them."""

import json
import math
import re

from station_daemon.link import wire
from station_daemon.records import SIGNS
from station_daemon.records.columns import FLASH_COLUMNS, PICK_COLUMNS, SITE_COLUMNS, STROKE_COLUMNS, TRIGGER_COLUMNS
from station_daemon.records.fields import TEXT, TIME, fields_of
from tests.support.schemas import FOLDER

LAYOUTS = {
    "stroke": STROKE_COLUMNS,
    "pick": PICK_COLUMNS,
    "flash": FLASH_COLUMNS,
    "trigger": TRIGGER_COLUMNS,
    "station": SITE_COLUMNS,
}
UNITS = {"_v_m": "V/m", "_ns": "ns", "_m": "m", "_km": "km", "_ka": "kA", "_deg": "°", "lat": "°", "lon": "°"}
RFC_3339 = r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{9}Z$"


def example(record, time_ns, **given):
    """A record in which no field has its default, so that a test notices when any is lost on the way."""

    def value(index, row):
        if row.choices:
            return row.choices[-1]
        if row.array_dtype.kind == "f" and row.high == 1:
            return 0.75
        if row.array_dtype.kind == "f":
            return float((index + 1) * (row.wire_step_ns or (0.5 if row.decimals else 1)))
        return {TEXT: f"text{index}", TIME: time_ns - index, "?": True}.get(row.dtype, index)

    return record(**{row.name: value(index, row) for index, row in enumerate(fields_of(record).values())} | given)


def unit(row):
    """A name ends in its unit."""
    return next((unit for ending, unit in UNITS.items() if row.name.endswith(ending)), "")


def described(row):
    return f"{row.description} ({unit(row)})" if unit(row) and row.dtype != TIME else row.description


def limits(row, step=1):
    bounds = {"minimum": row.low / step, "maximum": row.high / step}
    return {name: int(bound) if bound.is_integer() else bound for name, bound in bounds.items() if math.isfinite(bound)}


def json_value(row):
    if row.choices:
        kind = {"enum": [choice or None for choice in row.choices]}
    elif row.dtype == TIME:
        kind = {"type": ["string", "null"] if row.optional else "string", "pattern": RFC_3339}
    elif row.array_dtype.kind == "f":  # null stands for infinity too, which a place never is
        kind = {"type": "number" if row.name in ("lat", "lon") else ["number", "null"], **limits(row)}
    else:
        kind = {"type": {TEXT: "string", "?": "boolean"}.get(row.dtype, "integer"), **limits(row)}
    return kind | {"description": described(row)}


def json_object(layout):
    properties = {row.json_name: json_value(row) for row in layout.values()}
    return {"type": "object", "required": list(properties), "properties": properties}


def batch_column(row):
    if row.dtype == "?":
        items, words = (
            {"type": "integer", "minimum": 0},
            f"{row.description}: the indices of the triggers where it is so",
        )
    elif row.dtype == TIME:
        items, words = {"type": ["integer", "null"]}, f"{row.description}, in ns after the trigger's time"
    else:
        items = {"type": ["number", "null"], **limits(row, row.wire_step_ns or 1)}
        words = f"{row.description}, in steps of {row.wire_step_ns} ns" if row.wire_step_ns else described(row)
    return {"type": "array", "items": items, "description": words}


def schema_text(name, changes):
    """The schema as it stands, with these keys replaced, and a line for each property."""
    schema = json.loads((FOLDER / f"{name}.json").read_text()) | changes
    properties = ",\n".join(
        f'    "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in schema.pop("properties").items()
    )
    head = "".join(f'  "{key}": {json.dumps(value)},\n' for key, value in schema.items())
    return f'{{\n{head}  "properties": {{\n{properties}\n  }}\n}}\n'


def manual_table(layout):
    lines = ["| Column | Type | Unit | Meaning | If it is not known |", "|---|---|---|---|---|"]
    for name, row in layout.items():
        kind = {TEXT: "text", TIME: "time", "?": "`true` or `false`"}.get(row.dtype)
        kind = kind or " or ".join(f"`{choice}`" for choice in row.choices if choice)
        kind = kind or ("number" if row.array_dtype.kind == "f" else "integer")
        unknown = "" if row.default in (None, "") else f"`{json.dumps(row.default).strip(chr(34))}`"
        unknown = "empty" if row.optional or "" in row.choices else unknown
        lines.append(f"| `{name}` | {kind} | {unit(row)} | {row.description} | {unknown} |".replace("|  |", "| |"))
    return "\n".join(lines)


def derived_files():
    """What each file should hold."""
    stroke = json_object(STROKE_COLUMNS)
    stroke["required"].append("picks")
    stroke["properties"]["picks"] = {"type": "array", "items": json_object(PICK_COLUMNS)}
    batch = json.loads((FOLDER / "triggers.json").read_text())["properties"]
    batch |= {name: batch_column(row) for name, row in wire.OPTIONAL_COLUMNS.items()}
    batch["full_scale_v_m"] = json_value(SITE_COLUMNS["full_scale_v_m"])
    batch["sign"] = {"enum": [*SIGNS, None], "description": SITE_COLUMNS["sign"].description}
    manual, tables = re.subn(
        r"(<!-- The (\w+) table follows from station_daemon/records -->\n\n).*?(?=\n\n|\n\Z)",
        lambda found: found[1] + manual_table(LAYOUTS[found[2]]),
        (FOLDER.parent / "files.md").read_text(),
        flags=re.S,
    )
    assert tables == len(LAYOUTS)
    return {
        FOLDER / "stroke.json": schema_text("stroke", stroke),
        FOLDER / "flash.json": schema_text("flash", json_object(FLASH_COLUMNS)),
        FOLDER / "triggers.json": schema_text("triggers", {"properties": batch}),
        FOLDER.parent / "files.md": manual,
    }


if __name__ == "__main__":
    for path, text in derived_files().items():
        path.write_text(text)
