"""`make generate`: the files that follow from the code. A test keeps them current."""

import argparse
import json
import re
from pathlib import Path

import yaml
from pydantic import BeforeValidator

from caei import cli
from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.quantity import format_exact_duration
from hack.dashboard import dashboard_json

ROOT = Path(__file__).parents[1]
VALUES = (ROOT / "charts/caei/values.yaml").read_text()
_CHOICES = {
    "image.pullPolicy": {"enum": ["Always", "IfNotPresent", "Never"]},
    "gating.mode": {"enum": ["auto", "policy", "webhook", "none"]},
    "gating.webhook.failurePolicy": {"enum": ["Fail", "Ignore"]},
    "gating.webhook.port": {"type": "integer", "minimum": 1024, "maximum": 65535},
    "replicas": {"type": "integer", "minimum": 0},
}
_TYPES = {bool: "boolean", str: "string", list: "array", dict: "object"}
_DURATION = r"^(([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+|[0-9]+(\.[0-9]+)?)$"

_NUMBER = r"^([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?$"


def chart_values():
    """Each value is the line below its comment: its path, its default and that comment."""
    path, comment = [], None
    for line in VALUES.splitlines():
        if line.lstrip().startswith("#"):
            comment = line.lstrip("# ")
            continue
        indent, key, default = re.fullmatch(r"( *)(\w+): ?(.*)", line).groups()
        path[len(indent) // 2 :] = [key]
        if default:
            yield ".".join(path), default, comment


def is_duration(field):
    return any(isinstance(each, BeforeValidator) for each in field.metadata)


def number_ranges():
    """The bounds of each setting that may have a fraction.

    Helm's `--set` passes 0.1 as a string, to which a schema applies no bounds. The chart does that.
    """
    properties = Config.model_json_schema()["properties"]
    bounds = ("minimum", "exclusiveMinimum", "maximum")
    return {
        field.alias: {key: n for key, n in properties[field.alias].items() if key in bounds}
        for field in Config.model_fields.values()
        if field.annotation is float and not is_duration(field)
    }


# `--set` makes a boolean of `true` and a number of `1`, which the API server would refuse here.
_LABELS = {"additionalProperties": {"type": ["string", "null"]}}
_OF_TEXT = {
    **dict.fromkeys(("nodeSelector", "podAnnotations", "labels"), _LABELS),
    "excludedNamespaces": {"items": {"type": "string"}},
}


def values_schema():
    config = Config.model_json_schema()
    del config["properties"]["lease"]
    for field in filter(is_duration, Config.model_fields.values()):
        config["properties"][field.alias] |= {"type": ["number", "string"], "pattern": _DURATION}
    for key in number_ranges():
        config["properties"][key] |= {"type": ["number", "string"], "pattern": _NUMBER}

    def section():
        return {"type": "object", "additionalProperties": False, "properties": {}}

    root = section()
    root["properties"]["global"] = {"type": "object"}  # Helm adds it to a subchart
    for path, default, comment in chart_values():
        *parents, key = path.split(".")
        node = root
        for parent in parents:
            node = node["properties"].setdefault(parent, section())
        kind = (_CHOICES | {"config": config}).get(path)
        node["properties"][key] = kind or {"type": _TYPES[type(yaml.safe_load(default))]}
        node["properties"][key] |= {"description": comment} | _OF_TEXT.get(key, {})
    return (
        json.dumps({"$schema": "http://json-schema.org/draft-07/schema#"} | root, indent=1) + "\n"
    )


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def reference():
    def default(field):
        return (
            format_exact_duration(field.default)
            if is_duration(field)
            else json.dumps(field.default)
        )

    def flags(command):
        command.configure(parser := argparse.ArgumentParser(add_help=False, prog=""))
        return " ".join(parser.format_usage().split()[1:]).replace("|", "\\|")

    collectors = [c for c in Metrics().registry._collector_to_names if hasattr(c, "_labelnames")]
    tables = {
        "commands": table(
            ["Command", "Does"],
            [
                (f"`caei {name} {flags(each)}`", each.__doc__)
                for name, each in cli._COMMANDS.items()
            ],
        ),
        "config": table(
            ["Key", "Default", "Meaning"],
            [
                (f"`{f.alias}`", f"`{default(f)}`", f.description)
                for f in Config.model_fields.values()
            ],
        ),
        "values": table(
            ["Value", "Default", "Meaning"],
            [(f"`{path}`", f"`{value}`", comment) for path, value, comment in chart_values()],
        ),
        "metrics": table(
            ["Metric", "Type", "Labels", "Meaning"],
            [
                (
                    f"`{each._name}{'_total' * (each._type == 'counter')}`",
                    each._type,
                    ", ".join(each._labelnames),
                    each._documentation,
                )
                for each in collectors
            ],
        ),
    }
    return re.sub(
        r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}{tables[match[2]]}\n{match[3]}",
        (ROOT / "docs/reference.md").read_text(),
        flags=re.DOTALL,
    )


FILES = {
    "charts/caei/files/dashboard.json": dashboard_json,
    "charts/caei/files/ranges.json": lambda: json.dumps(number_ranges(), indent=1) + "\n",
    "charts/caei/values.schema.json": values_schema,
    "docs/reference.md": reference,
}

if __name__ == "__main__":
    for name, make in FILES.items():
        (ROOT / name).write_text(make())
