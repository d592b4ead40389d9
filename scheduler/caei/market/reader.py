"""The file format of `caei solve`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from caei.documents import parse_documents
from caei.errors import InputError
from caei.files import Limit, read_text, suggestion
from caei.market.models.problems import Cake, Discrete, Divisible

MAX_AGENTS = 1_000_000
_MAX_BYTES = 2**26
_AGENTS = Limit(MAX_AGENTS, "agents")
_DOCUMENTS = Limit(100_000, "documents")
_NAMES = Limit(100_000_000, "characters of names")
_AMOUNTS = Limit(5_000_000, "amounts")
_KINDS = ("divisible", "cake", "discrete")


def read_problems(path: Path) -> list[Divisible | Cake]:
    """One problem for each document of a YAML or JSON file."""
    documents = parse_documents(read_text(path, _MAX_BYTES), path, as_text=True)
    if not documents:
        raise InputError(f"{path}: the file is empty")
    _check_size(documents, path)
    problems = []
    for number, document in enumerate(documents, start=1):
        try:
            problems.append(_problem(document))
        except InputError as error:
            place = f"document {number}: " if len(documents) > 1 else ""
            raise InputError(f"{path}: {place}{error}") from error
    return problems


def _check_size(documents: list[Any], path: Path) -> None:
    """Refuse too large a file before any `count` is expanded. Other faults are found later."""
    _DOCUMENTS.check(len(documents), path)
    agents = amounts = letters = 0
    for document in (each for each in documents if isinstance(each, dict)):
        is_cake, seen = "supply" not in document, set()
        amounts += _length(document.get("supply"))
        listed = document.get("agents")
        for agent in listed if isinstance(listed, list) else ():
            count, demand = 1, None
            if isinstance(agent, dict):
                count, demand = _count(agent) or 1, agent.get("demand")
                letters += _length(agent.get("name")) * count
            agents += count
            if is_cake:  # each agent gets its own intervals; other demands are shared
                amounts += 2 * _length(demand) * count
            elif id(demand) not in seen:
                amounts += _length(demand)
                seen.add(id(demand))
        _AGENTS.check(agents, path)
        _AMOUNTS.check(amounts, path)
        _NAMES.check(letters, path)


def _length(value: Any) -> int:
    return len(value) if isinstance(value, str | list | dict) else 0


def _count(agent: dict[str, Any]) -> int:
    """How many agents an entry stands for; 0 if its count is not a valid one."""
    text = agent.get("count", "1")
    is_whole = isinstance(text, str) and re.fullmatch(r"[0-9]{1,9}(\.0*)?", text)
    return int(float(text)) if is_whole and float(text) <= MAX_AGENTS else 0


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
            if not (count := _count(agent)):
                raise InputError(
                    f"{place}count must be a whole number from 1 to the limit of "
                    f"{MAX_AGENTS:,} agents, not {str(agent['count'])[:20]}"
                )
            names = [f"{name}-{n + 1}" for n in range(count)]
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
