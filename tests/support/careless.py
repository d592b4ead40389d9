"""Valid objects that make much work, as a careless tenant might create them. Each function makes
one, or a few that belong together, for a cluster that `setting` has made."""

import json

from tests.support import devices, placement
from tests.support.devices import asking, claim, using
from tests.support.manifests import container, job, member, named, pod
from tests.support.placement import HOST, RACK, REQUIRED, ZONE, term

DRA = devices.Driver("careless")
_TEN = str(list(range(10)))
# The API server estimates a cost that it accepts, but each device takes a second or more.
SLOW_SELECTOR = (
    f"{_TEN}.all(a, {_TEN}.all(b, {_TEN}.all(c, !'abc'.matches('(.{{0,9}}a){{1,99}}x'))))"
)
_TOO_LARGE = 99  # cores, so that the pod stays in the queue


def setting(nodes):
    """Nodes of 8 GPUs in racks of 5, and a class of volumes."""
    made = [DRA.classes()[0], placement.storage_class("careless")]
    for n in range(nodes):
        labels = {HOST: f"n{n}", RACK: f"r{n // 5}", ZONE: f"z{n % 3}"}
        gpus = [devices.device(f"gpu-{k}", uuid=f"{n}-{k}", numa=k % 2) for k in range(8)]
        made += DRA.host(f"n{n}", gpus, labels=labels)
    return made


def rack_to_itself(n):
    """As JobSet's exclusive placement writes it."""
    others = [{"key": "own", "operator": "Exists"}]
    others.append({"key": "own", "operator": "NotIn", "values": [f"k{n}"]})
    apart = {"topologyKey": RACK, "labelSelector": {"matchExpressions": others}}
    affinity = placement.beside(term(RACK, own=f"k{n}"))["affinity"]
    affinity |= placement.apart(apart | {"namespaceSelector": {}})["affinity"]
    return [pod(f"p{n}", labels={"own": f"k{n}"}, affinity=affinity)]


def slow_selectors(n):
    def selectors(request):
        return (f"{SLOW_SELECTOR} || {n} + {request} == {k}" for k in range(32))

    requests = (asking(DRA.gpu, 1, *selectors(request)) for request in range(16))
    return [claim(f"c{n}", *requests), pod(f"p{n}", **using(f"c{n}"))]


def named_device(n):
    one = f"{DRA.attribute('uuid')} == '{n // 8}-{n % 8}'"
    return [claim(f"c{n}", asking(DRA.gpu, 1, one)), pod(f"p{n}", _TOO_LARGE, **using(f"c{n}"))]


def impossible_devices(n):
    """Eight GPUs with different UUIDs, of which the last two must also be alike in that."""
    requests = [asking(DRA.gpu, 1, f"{n} >= 0") for _ in range(8)]
    rules = DRA.matching("uuid", "distinctAttribute") * 8
    rules.append(DRA.matching("uuid")[0] | {"requests": ["r6", "r7"]})
    return [claim(f"c{n}", *requests, constraints=rules), pod(f"p{n}", **using(f"c{n}"))]


def misspelt_keys(n):
    keys = {f"caei.dev/gan{n}-{k}": "" for k in range(11_000)}
    return [pod(f"p{n}", _TOO_LARGE, annotations=keys)]


def long_node_affinity(n):
    absent = [{"key": f"k{n}-{k}", "operator": "DoesNotExist"} for k in range(990)]
    terms = {"nodeSelectorTerms": [{"matchExpressions": absent}]}
    return [pod(f"p{n}", _TOO_LARGE, affinity={"nodeAffinity": {REQUIRED: terms}})]


def own_node_selector(n):
    return [pod(f"p{n}", nodeSelector={"pool": f"typo-{n}"})]


def largest_pod(n):
    """Each list of a pod in turn, about as long as etcd takes it."""

    def names(count):
        return [f"k{n}-{k}" for k in range(count)]

    def goods(count):
        limits = {f"example.com/{name}": "1" for name in names(count)}
        return {"containers": [container() | {"resources": {"limits": limits, "requests": limits}}]}

    def sidecar(name):
        one = {f"example.com/{name}": "1"}
        own = {"resources": {"limits": one, "requests": one}}
        return container(name, restartPolicy="Always") | own

    def spreads(count):
        return {"topologySpreadConstraints": [_spread(name) for name in names(count)]}

    def values(count):
        selector = placement.label_in("app", *names(count))
        return placement.apart({"topologyKey": HOST, "labelSelector": selector})

    fields = [
        lambda: {"labels": dict.fromkeys(names(30_000), "v")},
        lambda: {"tolerations": [{"key": key, "operator": "Exists"} for key in names(30_000)]},
        lambda: {"containers": [container(name, cpu=1) for name in names(3000)]},
        lambda: {"initContainers": [sidecar(name) for name in names(2500)]},
        lambda: goods(10_000),
        lambda: {"gates": ("caei.dev/admission", *names(15_000))},
        lambda: placement.apart(*(term(HOST, app=name) for name in names(10_000))),
        lambda: spreads(2000),
        lambda: values(80_000),
        lambda: placement.mounts(*names(7000)),
        lambda: {"resourceClaims": [{"name": k, "resourceClaimName": k} for k in names(8000)]},
    ]
    return [pod(f"p{n}", _TOO_LARGE, **fields[n % len(fields)]())]


def host_ports(n):
    ports = [{"containerPort": 1 + k, "hostPort": 1 + k} for k in range(250)]
    return [pod(f"p{n}", containers=[container(cpu=1, ports=ports)])]


def hard_gang(n):
    """Four unlike pods that each keep the others out of their zone, of which there are three."""
    apart = placement.apart(term(ZONE, **{"caei.dev/gang": f"g{n}"}))
    return [member(f"g{n}-{k}", f"g{n}", 4, cpu=1 + k, **apart) for k in range(4)]


def mixed_gang(n):
    """Two pods of sizes of their own, that name a node which holds only one of them."""
    sizes, there = (f"{33_000 + n}m", 40), {"nodeSelector": {HOST: "n0"}}
    return [member(f"g{n}-{k}", f"g{n}", 2, cpu=cpu, **there) for k, cpu in enumerate(sizes)]


def many_roles(n):
    groups = json.dumps([{"name": f"r{k}", "minMember": 1} for k in range(7000)])
    keys = {
        "yunikorn.apache.org/task-groups": groups,
        "yunikorn.apache.org/task-group-name": f"r{n}",
    }
    return [pod(f"p{n}", labels={"applicationId": "a"}, annotations=keys)]


def shared_volume(n):
    its = placement.claim(f"c{n}", "careless", "ReadWriteMany")
    return [its, *(pod(f"p{n}-{k}", _TOO_LARGE, **placement.mounts(f"c{n}")) for k in range(2))]


def running_with_terms(n):
    """A pod outside the market whose terms select every pod that waits, and one that waits."""
    selectors = (
        {"matchExpressions": [{"key": f"k{n}-{k}", "operator": "DoesNotExist"}]} for k in range(25)
    )
    apart = placement.apart(*({"topologyKey": "none", "labelSelector": s} for s in selectors))
    running = pod(f"s{n}", 0, gates=(), nodeName=f"n{n % 50}", **apart)
    return [running, pod(f"p{n}", _TOO_LARGE, labels={f"k{n}-0": "v"})]


def job_under_budgets(n):
    selector = {"matchExpressions": [{"key": f"k{n}", "operator": "DoesNotExist"}]}
    budget = named("policy/v1", "PodDisruptionBudget", f"b{n}", spec={"selector": selector})
    return [budget, job(f"j{n}", pod("", "1m"))]


def own_topology_key(n):
    key = {"caei.dev/required-topology": f"example.com/k{n}"}
    pods = [member(f"g{n}-{k}", f"g{n}", 2) for k in range(2)]
    for each in pods:
        each["metadata"]["annotations"] |= key
    return pods


def own_resources(n):
    amounts = {f"example.com/k{n}-{k}": "1" for k in range(60)}
    resources = {"limits": amounts, "requests": amounts}
    return [pod(f"p{n}", containers=[container() | {"resources": resources}])]


def burst(n):
    return [pod(f"p{n}", "1m")]


def _spread(key):
    return placement.spread(term(key, app="a"))["topologySpreadConstraints"][0]


# What to make, and how many of it are a lot.
KINDS = {
    rack_to_itself: 500,
    running_with_terms: 50,
    long_node_affinity: 50,
    own_node_selector: 500,
    host_ports: 50,
    misspelt_keys: 10,
    largest_pod: 11,
    slow_selectors: 3,
    named_device: 80,
    impossible_devices: 10,
    shared_volume: 150,
    hard_gang: 50,
    mixed_gang: 200,
    own_topology_key: 200,
    own_resources: 200,
    many_roles: 20,
    job_under_budgets: 100,
    burst: 500,
}
