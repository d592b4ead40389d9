"""The public surface as sentences. A release records them, and later ones must keep them all."""

import argparse
import contextlib
import gc
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

from caei import cli, market
from caei.admission.model.jobs import Via
from caei.admission.model.waits import Reason
from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.kube import names
from hack.generate import chart_values

PROBLEMS = {
    "divisible": {"supply": {"NAME": 2}, "agents": [{"name": "NAME", "demand": {"NAME": 1}}]},
    "discrete": {"supply": {"NAME": 2}, "agents": [{"name": "NAME", "demand": ["NAME"]}]},
    "cake": {"cake": [0, 2], "agents": [{"name": "NAME", "demand": [[0, 1]]}]},
}


def json_facts(path, value):
    """The type at each path of a JSON value."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from json_facts(f"{path}.{key}", each)
    elif isinstance(value, list):
        for each in value:
            yield from json_facts(f"{path}[]", each)
    else:
        kinds = {str: "text", bool: "a boolean", int: "a number", float: "a number"}
        yield f"{path} is {kinds.get(type(value), 'null')}"


def offline_facts():
    """All that needs no cluster."""
    return {*_commands(), *_outputs(), *_settings(), *_metrics(), *_library()}


def run_cli(*words):
    """The exit code and the output."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        code = cli.main([str(word) for word in words])
    gc.enable()
    return code, out.getvalue()


def _commands():
    for name, command in cli._COMMANDS.items():
        command.configure(parser := argparse.ArgumentParser(add_help=False))
        yield f"caei {name} requires {[a.dest for a in parser._actions if a.required]}"
        for action in parser._actions:
            for flag in action.option_strings:
                yield f"caei {name} {flag} has nargs {action.nargs} and default {action.default}"
                yield from (f"caei {name} {flag} takes {each}" for each in action.choices or ())


def _outputs():
    with tempfile.TemporaryDirectory() as directory:
        problem, nodes, jobs = (Path(directory, name) for name in "pnj")
        for kind, fields in PROBLEMS.items():
            problem.write_text(json.dumps({"kind": kind, **fields}))
            yield from json_facts(
                f"solve {kind} ", json.loads(run_cli("solve", problem, "--json")[1])
            )
        nodes.write_text("name,nvidia.com/gpu\nn,8\n")
        rows = [f"{name},0,9,{tenant},8" for name, tenant in zip("abcd", "xxxy", strict=True)]
        jobs.write_text("\n".join(["name,submit,duration,tenant,nvidia.com/gpu", *rows]))
        output = run_cli("simulate", "--nodes", nodes, "--jobs", jobs, "--json")[1]
        yield from json_facts("simulate ", json.loads(output))
        yield f"bad input exits with {run_cli('solve', nodes)[0]}"
        yield f"no cluster exits with {run_cli('queue', '--kubeconfig', f'{directory}/none')[0]}"


def _settings():
    for field in Config.model_fields.values():
        yield f"config {field.alias} has the default {field.default}"
    yield from (f"chart value {path} has the default {value}" for path, value, _ in chart_values())
    for name in re.findall(r"[\w.-]+\.(?:dev|io)/[\w-]+", str(vars(names))):
        yield f"the key {name} is known"
    yield from (f"{each} is a reason" for each in Reason)
    yield from (f"{each} is a value of via" for each in Via)


def _metrics():
    for each in Metrics().registry._collector_to_names:
        if hasattr(each, "_labelnames"):
            yield f"metric {each._name} is a {each._type} with the labels {each._labelnames}"
            yield from (
                f"metric {each._name} has le={n}" for n in getattr(each, "_upper_bounds", ())
            )


def _library():
    divisible = market.Divisible({"g": 1}, {"a": {"g": 1}})
    samples = [divisible, market.Discrete({"g": 1}, {"a": ["g"]}), market.Cake({"a": [[0, 1]]})]
    for sample in [*samples, market.solve(divisible), market.Stretch(0, 1, 1)]:
        public = (name for name in dir(sample) if not name.startswith("_"))
        yield from (f"market.{type(sample).__name__} has {name}" for name in public)
    for name in market.__all__:
        value = getattr(market, name)
        if inspect.isclass(value):
            yield from (f"market.{name} is a {base.__name__}" for base in value.__mro__)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            parameters = inspect.signature(value).parameters.values()
            yield f"market.{name} requires {[p.name for p in parameters if p.default is p.empty]}"
            for n, each in enumerate(parameters):
                place = "keyword" if each.kind is each.KEYWORD_ONLY else f"argument {n}"
                default = "" if each.default is each.empty else f" = {each.default!r}"
                yield f"market.{name} takes {each.name}{default} as {place}"
