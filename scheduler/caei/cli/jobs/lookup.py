"""Finding pods by any name that a user knows them by: their own, their gang's or an owner's."""

import re
from collections.abc import Collection, Iterator, Sequence

from caei.cli.jobs.common import in_words
from caei.cli.jobs.reader import JobReader
from caei.errors import CaeiError, InputError
from caei.files import suggestion
from caei.kube.objects.controls import kind_and_name
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.pods import Pod

_SHORT_KINDS = {
    "po": "pod",
    "cj": "cronjob",
    "pg": "podgroup",
    "deploy": "deployment",
    "sts": "statefulset",
    "lws": "leaderworkerset",
}
_GANG_KINDS = ("gang", "podgroup", "trainjob", *(kind.lower() for _, kind in OWNER_KINDS))
PODS_OF = "pods-of"  # in place of a kind: the pods that a pod has started, and not that pod
_KINDS = ("pod", "job", "cronjob", "deployment", "statefulset", *_GANG_KINDS)


class NotFoundError(CaeiError):
    """No pod goes by a name."""


def kind_named(word: str) -> str:
    """
    >>> kind_named("Jobs.batch"), kind_named("sts")
    ('job', 'statefulset')
    """
    word = word.lower().partition(".")[0]
    return _SHORT_KINDS.get(word, word.removesuffix("s"))


def with_kinds(words: Sequence[str], others: Collection[str] = ()) -> list[str]:
    """Names as kubectl takes them: a first word that is a kind, or one of `others`, goes for all.

    >>> with_kinds(["job", "a", "b"]), with_kinds(["job/a", "b"]), with_kinds(["job"])
    (['job/a', 'job/b'], ['job/a', 'b'], ['job'])
    """
    is_bare = not any("/" in word for word in words)
    if is_bare and len(words) > 1 and kind_named(words[0]) in (*_KINDS, *others):
        return [f"{words[0]}/{word}" for word in words[1:]]
    return list(words)


def kinds_in(reader: JobReader) -> set[str]:
    """The kinds of the pods' owners, which may be any operator's."""
    owners = (owner for pod in reader.objects.values() for owner in pod.metadata.owner_references)
    return set(map(kind_named, {owner.kind for owner in owners}))


def pods_named(reader: JobReader, namespace: str | None, text: str) -> list[Pod]:
    """The pods of NAME or KIND/NAME. A bare name is a pod's first, then a gang's or an owner's."""
    prefix, _, name = text.rpartition("/")
    kind = kind_named(prefix)
    pods = [pod for pod in reader.pods if namespace in (None, pod.namespace)]
    known = [(*each, pod) for pod in pods for each in _names(reader, pod)]
    if prefix == PODS_OF:
        kind, known = "owner", [each for each in known if each[1] != each[2].name]
    elif prefix:
        known = [each for each in known if each[0].removesuffix("s") == kind]
        if not known and kind not in _KINDS:
            raise InputError(f"expected NAME or KIND/NAME, such as job/train, not {text!r}")
    if not (found := [(its_kind, pod) for its_kind, its, pod in known if its == name]):
        hint = suggestion(name, {its for _, its, _ in known})
        what = "pod" if kind == "pod" else f"pod of the {kind}" if kind else "pod, gang or owner"
        raise NotFoundError(f"no {what} {name!r} in {in_words(namespace)}{hint}")
    own = [pod for its_kind, pod in found if its_kind == "pod" and not pod.outcome]
    return own or list({pod.uid: pod for _, pod in found}.values())


def _names(reader: JobReader, pod: Pod) -> Iterator[tuple[str, str]]:
    meta = reader.objects[pod.uid].metadata
    yield "pod", pod.name
    if pod.gang:
        yield from ((kind, (pod.gang.membership or pod.gang).name) for kind in _GANG_KINDS)
    for key in filter(
        None, (pod.controls.owner, *(key for key, _ in reader.owners.above(pod.controls)))
    ):
        kind, name = kind_and_name(key)
        yield kind.lower(), name
    for owner in meta.owner_references:
        yield owner.kind.lower(), owner.name
        # An owner's owner that cannot be read shows in the names that it gives.
        if owner.kind == "Job" and (run := re.fullmatch("(.+)-[0-9]{8,9}", owner.name)):
            yield "cronjob", run[1]
        if owner.kind == "RayCluster" and (
            run := re.fullmatch("(.+?)(-raycluster)?-.{5}", owner.name)
        ):
            yield "rayjob", run[1]
