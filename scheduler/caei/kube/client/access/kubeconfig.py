"""Reading and merging kubeconfigs by kubectl's rules. The client library's own rules differ."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import yaml

from caei.documents import parse_documents
from caei.errors import CaeiError
from caei.files import read_text, suggestion

_MAX_BYTES = 16 * 2**20
_FILE_KEYS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")


class Entry(NamedTuple):
    """A cluster, user or context, and the file that defines it."""

    name: str
    fields: dict[str, Any]
    source: Path

    def path(self, relative: str) -> str:
        """A path that the entry gives, which is relative to its file."""
        return str(self.source.absolute().parent / relative)


class Context(NamedTuple):
    """What one context refers to."""

    cluster: Entry
    user: Entry
    namespace: str


def read_context(paths: Sequence[Path], name: str | None) -> Context:
    """The named context, or the current one. The first file to define a thing wins."""
    files = {path: _read(path) for path in paths if path.exists()}
    name = name or next(filter(None, (each.get("current-context") for each in files.values())), "")
    if not name:
        raise CaeiError("it sets no current-context; pass --context")
    context = _entry(files, "context", name)
    cluster = _entry(files, "cluster", context.fields.get("cluster") or "")
    try:
        user = _entry(files, "user", context.fields.get("user") or "")
    except CaeiError:  # kubectl goes on without credentials too
        user = Entry("", {}, context.source)
    for entry in (cluster, user):
        entry.fields.update({k: entry.path(v) for k in _FILE_KEYS if (v := entry.fields.get(k))})
    if not isinstance(namespace := context.fields.get("namespace") or "default", str):
        raise CaeiError(f"the namespace of the context {name!r} is not a string; put it in quotes")
    return Context(cluster, user, namespace)


def stored_provider_config(user: Entry) -> dict[str, str]:
    """The settings of a user's auth-provider, as its file has them now."""
    return _provider_config(_read(user.source), user)


def store_provider_config(user: Entry, changes: Mapping[str, str]) -> None:
    """Rewrite the user's file with these settings, all at once so that no reader sees half."""
    document, target = _read(user.source), user.source.resolve()
    _provider_config(document, user).update(changes)
    with tempfile.TemporaryDirectory(dir=target.parent) as directory:
        draft = Path(directory, target.name)
        draft.write_text(yaml.safe_dump(document, sort_keys=False))
        draft.chmod(target.stat().st_mode)
        draft.replace(target)


def _provider_config(document: dict[str, Any], user: Entry) -> dict[str, str]:
    stored = _entry({user.source: document}, "user", user.name).fields["auth-provider"]
    return cast(dict[str, str], stored["config"])


def _read(path: Path) -> dict[str, Any]:
    document, *_ = parse_documents(read_text(path, _MAX_BYTES), path) or [{}]
    if not isinstance(document, dict):
        raise CaeiError(f"{path} is not a YAML mapping")
    return document


def _entry(files: Mapping[Path, dict[str, Any]], kind: str, name: str) -> Entry:
    known = [(path, each) for path, file in files.items() for each in file.get(f"{kind}s") or ()]
    for path, each in known:
        if each.get("name") == name:
            return Entry(name, {k: v for k, v in (each.get(kind) or {}).items() if v}, path)
    hint = suggestion(str(name), (str(each.get("name")) for _, each in known))
    raise CaeiError(f"it has no {kind} {name!r}{hint}")
