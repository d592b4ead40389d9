"""A pod's affinity, anti-affinity and spread, as rules over marks."""

import hashlib
from collections.abc import Iterator, Mapping

import msgspec
from msgspec import Struct

from caei.admission.model.constraints import ANY_TAINT, Constraints, Requirement, Term
from caei.admission.model.pod_rules import Avoid, Join, Mark, Near, PodRules, Role, Spread
from caei.kube.client.resources import Metadata
from caei.kube.objects import schema
from caei.kube.objects.selectors import Selector


class PodSelector(Struct, frozen=True):
    """The pods that one term names."""

    labels: Selector
    namespaces: tuple[str, ...]
    namespace_labels: Selector | None = None  # for further namespaces

    def matches(
        self, namespace: str, labels: Mapping[str, str], namespace_labels: Mapping[str, str]
    ) -> bool:
        return (
            namespace in self.namespaces
            or (
                self.namespace_labels is not None
                and all(each.matches(namespace_labels) for each in self.namespace_labels)
            )
        ) and all(each.matches(labels) for each in self.labels)


class Selection(Struct, frozen=True, cache_hash=True):
    """What a term adds to the rules of every pod that matches all of its selectors."""

    selectors: tuple[PodSelector, ...]
    adds: PodRules


# What a term adds to its own pod, and to others.
Effect = tuple[PodRules, Selection | None]


def on_others(pod: schema.Pod) -> Iterator[Effect]:
    """The terms that bear on later pods too, and so matter on any pod."""
    affinity, namespace = pod.spec.affinity, pod.metadata.namespace
    for term in affinity.pod_anti_affinity.required:
        if selector := _selector(term, namespace):
            key = term.topology_key
            selected, holder = _mark(Role.CONFLICT, selector), _mark(Role.CONFLICT, selector, key)
            own = Avoid(f"its pod anti-affinity over {key}", selected, key)
            theirs = Avoid(f"another pod's anti-affinity over {key}", holder, key)
            yield (
                PodRules((holder,), (own,)),
                Selection((selector,), PodRules((selected,), (theirs,))),
            )
    for sign, kind in ((+1, affinity.pod_affinity), (-1, affinity.pod_anti_affinity)):
        for each in kind.preferred:
            if selector := _selector(each.pod_affinity_term, namespace):
                key, weight = each.pod_affinity_term.topology_key, sign * each.weight
                selected = _mark(Role.PREFERENCE, selector)
                holder = _mark(Role.PREFERENCE, selector, key, weight)
                adds = PodRules((selected,), preferred_pods=(Near(holder, key, weight),))
                yield (
                    PodRules((holder,), preferred_pods=(Near(selected, key, weight),)),
                    Selection((selector,), adds),
                )


def on_itself(pod: schema.Pod, constraints: Constraints) -> Iterator[Effect]:
    """The terms that matter only until the pod is bound."""
    spec, meta = pod.spec, pod.metadata
    if preferred := spec.affinity.node_affinity.preferred:
        yield PodRules(preferred_nodes=tuple((p.weight, p.preference) for p in preferred)), None
    if terms := spec.affinity.pod_affinity.required:
        # kube-scheduler counts only the pods that match every term.
        selectors = [_selector(term, meta.namespace) for term in terms]
        mark, keys = _mark(Role.AFFINITY, selectors), tuple(sorted({t.topology_key for t in terms}))
        join = Join(f"its pod affinity over {', '.join(keys)}", mark, keys, has_mark=False)
        selection = Selection(tuple(filter(None, selectors)), PodRules((mark,)))
        yield PodRules(filters=(join,)), selection if all(selectors) else None
    for each in spec.topology_spread_constraints:
        yield _spread(each, spec, meta, constraints)


def _spread(
    spread: schema.SpreadConstraint, spec: schema.PodSpec, meta: Metadata, constraints: Constraints
) -> Effect:
    labels: Selector = ()
    if spread.label_selector:
        same = {key: meta.labels[key] for key in spread.match_label_keys if key in meta.labels}
        own = schema.LabelSelector(same).requirements
        labels = tuple(dict.fromkeys(spread.label_selector.requirements + own))
    is_hard, selector = (
        spread.when_unsatisfiable == "DoNotSchedule",
        PodSelector(labels, (meta.namespace,)),
    )
    mark = _mark(Role.SPREAD if is_hard else Role.PREFERENCE, selector, "spread")

    # Only nodes that have the keys of all such constraints count.
    keys = tuple(
        Requirement(each.topology_key, "Exists")
        for each in spec.topology_spread_constraints
        if each.when_unsatisfiable == spread.when_unsatisfiable
    )
    selects = constraints if spread.node_affinity_policy == "Honor" else Constraints()
    terms: tuple[Term, ...] = (Term(keys),)
    if selects.terms is not None:
        terms = tuple(
            Term(t.match_expressions + keys, t.match_fields) for t in selects.terms if t != Term()
        )
    tolerations = constraints.tolerations if spread.node_taints_policy == "Honor" else ANY_TAINT
    scope, key = Constraints(selects.selector, terms, tolerations), spread.topology_key
    name = f"its topology spread over {key}"
    rule = Spread(name, mark, key, spread.max_skew, False, scope, spread.min_domains)
    return (
        PodRules(filters=(rule,)) if is_hard else PodRules(preferred_spread=(rule,)),
        Selection((selector,), PodRules((mark,))) if labels else None,  # an empty one counts none
    )


def _selector(term: schema.PodTerm, namespace: str) -> PodSelector | None:
    """None if the term matches no pod."""
    if term.label_selector is None:
        return None
    if term.namespace_selector is None:
        return PodSelector(term.label_selector.requirements, term.namespaces or (namespace,))
    others = term.namespace_selector.requirements
    return PodSelector(term.label_selector.requirements, term.namespaces, others)


def _mark(role: Role, *meaning: object) -> Mark:
    return Mark(role, hashlib.blake2b(msgspec.json.encode(meaning), digest_size=16).hexdigest())
