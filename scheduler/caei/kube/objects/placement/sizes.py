"""The limits on what one pod may ask caei to read, and how much reading a pod takes."""

from collections.abc import Iterable, Iterator
from itertools import chain

from caei.admission.model.constraints import Constraints, Requirement, Term
from caei.admission.model.waits import Reason, Wait
from caei.kube.objects import schema

MAX_RULES, MAX_REQUIREMENTS, MAX_SPREADS = 256, 1000, 16
MAX_LABELS = MAX_TOLERATIONS = MAX_CLAIMS = 256
MAX_RESOURCES = 64
_VALUES_PER_REQUIREMENT = 16  # a list of so many values takes as long to read as a requirement


def _too_many(most: int, what: str) -> Wait:
    message = f"a pod has more than {most:,} {what}"
    return Wait(Reason.OVER_LIMIT, message, remedy="Submit it again with fewer.")


TOO_MANY_RULES = _too_many(MAX_RULES, "host ports, volumes and placement terms")


def past_a_limit(pod: schema.Pod, resources: int) -> Wait | None:
    """Why a pod that asks for so many different resources is not read whole, if it is not."""
    spec = pod.spec
    counts = [
        (len(pod.metadata.labels), MAX_LABELS, "labels"),
        (len(spec.tolerations), MAX_TOLERATIONS, "tolerations"),
        (len(spec.resource_claims), MAX_CLAIMS, "device claims"),
        (len(spec.topology_spread_constraints), MAX_SPREADS, "topology spread constraints"),
        (resources, MAX_RESOURCES, "different resources"),
        (_node_requirements(spec), MAX_REQUIREMENTS, "requirements of a node's labels"),
        (pod_requirements(spec), MAX_REQUIREMENTS, "requirements of other pods' labels"),
    ]
    for count, most, what in counts:
        if count > most:
            return _too_many(most, what)
    return None


def pod_requirements(spec: schema.PodSpec) -> int:
    """The size of the selectors of its pod affinity, anti-affinity and spread."""
    size = 0
    for kind in (spec.affinity.pod_affinity, spec.affinity.pod_anti_affinity):
        for term in chain(kind.required, (each.pod_affinity_term for each in kind.preferred)):
            size += _of_selector(term.label_selector) + _of_selector(term.namespace_selector)
            size += len(term.namespaces) // _VALUES_PER_REQUIREMENT
    for spread in spec.topology_spread_constraints:
        size += _of_selector(spread.label_selector) + len(spread.match_label_keys)
    return size


def size_of(requirements: Iterable[Requirement]) -> int:
    """In requirements. A long list of values counts as several."""
    return sum(1 + len(each.values) // _VALUES_PER_REQUIREMENT for each in requirements)


def size_of_terms(terms: Iterable[Term]) -> int:
    return sum(max(1, size_of(chain(t.match_expressions, t.match_fields))) for t in terms)


def size_of_constraints(constraints: Constraints) -> int:
    terms = size_of_terms(constraints.terms or ())
    return len(constraints.selector) + len(constraints.tolerations) + terms


def _node_requirements(spec: schema.PodSpec) -> int:
    return len(spec.node_selector) + size_of_terms(_node_terms(spec.affinity.node_affinity))


def _node_terms(affinity: schema.NodeAffinity) -> Iterator[Term]:
    yield from (each.preference for each in affinity.preferred)
    yield from affinity.required.node_selector_terms if affinity.required else ()


def _of_selector(selector: schema.LabelSelector | None) -> int:
    return len(selector.match_labels) + size_of(selector.match_expressions) if selector else 0
