"""The file format of `caei solve`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from caei.documents import parse_documents
from caei.errors import InputError
from caei.files import read_text, suggestion
from caei.market.models.problems import Cake, Discrete, Divisible

MAX_AGENTS = 1_000_000
_MAX_BYTES = 2**26
_KINDS = ("divisible", "cake", "discrete")


def read_problems(path: Path) -> list[Divisible | Cake]:
    """One problem for each document of a YAML or JSON file."""
    documents = parse_documents(read_text(path, _MAX_BYTES), path, as_text=True)
    if not documents:
        raise InputError(f"{path}: the file is empty")
    problems = []
    for number, document in enumerate(documents, start=1):
        try:
            problems.append(_problem(document))
        except InputError as error:
            place = f"document {number}: " if len(documents) > 1 else ""
            raise InputError(f"{path}: {place}{error}") from error
    return problems


def _problem(document: Any) -> Divisible | Cake:
    _check_keys(document, "", required=["kind", "agents"], optional=["supply", "cake"])
    kind = str(document["kind"]).strip().lower()
    if kind not in _KINDS:
        raise InputError(f"kind: expected one of {', '.join(_KINDS)}{suggestion(kind, _KINDS)}")
    if kind == "cake":
        _check_keys(document, "", required=["kind", "agents"], optional=["cake"])
        return Cake(_demands(document["agents"]), document.get("cake", (0, 1)))
    _check_keys(document, "", required=["kind", "agents", "supply"])
    if not isinstance(document["supply"], dict) or not document["supply"]:
        raise InputError("supply: expected goods with their amounts, such as {cpu: 64}")
    model = Discrete if kind == "discrete" else Divisible
    return model(document["supply"], _demands(document["agents"]))


def _demands(agents: Any) -> dict[str, Any]:
    if not isinstance(agents, list) or not agents:
        raise InputError("agents: expected a list of at least one agent")
    demands: dict[str, Any] = {}
    for index, agent in enumerate(agents):
        place = f"agents[{index}]: "
        _check_keys(agent, place, required=["name", "demand"], optional=["count"])
        if not isinstance(name := agent["name"], str) or not name.strip():
            raise InputError(f"{place}the name must be text")
        names = [name]
        if "count" in agent:
            count = str(agent["count"])
            room = MAX_AGENTS - len(demands)
            if not re.fullmatch(r"[0-9]{1,9}(\.0*)?", count) or not 0 < float(count) <= room:
                raise InputError(
                    f"{place}count must be a whole number from 1, with at most "
                    f"{MAX_AGENTS:,} agents in all, not {count[:20]}"
                )
            names = [f"{name}-{n + 1}" for n in range(int(float(count)))]
        for name in names:
            if name in demands:
                raise InputError(f"{place}duplicate name {name!r}")
            demands[name] = agent["demand"]
    return demands


def _check_keys(
    mapping: Any, place: str, required: Sequence[str], optional: Sequence[str] = ()
) -> None:
    if not isinstance(mapping, dict):
        raise InputError(f"{place}expected a mapping with {' and '.join(required)}")
    for key in mapping:
        if key not in required and key not in optional:
            raise InputError(f"{place}unknown key {key!r}{suggestion(key, [*required, *optional])}")
    for key in required:
        if mapping.get(key) is None:
            raise InputError(f"{place}{key} is missing")
