"""Seeded garbage for the parsers that we wrote: an answer or a clear refusal, and nothing else."""

import copy
import json
import random
from contextlib import suppress
from pathlib import Path

import msgspec

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.documents import parse_documents
from caei.errors import InputError
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.api import ApiError
from caei.kube.client.resources import PODS
from caei.kube.client.watch import Watch
from caei.kube.objects import schema
from caei.kube.objects.devices.selectors import Selectors
from caei.kube.objects.devices.values import Properties, quantity
from caei.kube.objects.selectors import parse_selector
from caei.quantity import parse_duration, parse_quantity
from tests.support import manifests, operators
from tests.support.devices import DeviceScenario
from tests.support.fuzz import garbage, mutated
from tests.support.scenario import Scenario, put


def accepted(parse, texts):
    results = {}
    for text in texts:
        with suppress(InputError):
            results[text] = parse(text)
    assert len(results) > 50
    return results


def test_quantities():
    for text, value in accepted(parse_quantity, garbage([*"0123.+-eEkm", "Gi"])).items():
        assert (value * 10**9).denominator == 1, text
        with suppress(ValueError):
            assert abs(float(text) - value) <= 1e-9 + abs(value) * 1e-15, text


def test_durations():
    assert min(accepted(parse_duration, garbage([*"019.smh", "ms"])).values()) >= 0


def test_selectors():
    pieces = [*"ab=,()!", "!=", " in ", " notin ", "(a,b)", "x.io/y"]
    for text, selector in accepted(parse_selector, garbage(pieces)).items():
        assert all(each.key in text for each in selector)
        assert not text.strip().endswith(","), text


def test_documents():
    pieces = [*"[]{}:,-'\"a1", ": ", "&x ", "*x", "<<: ", "---\n", "? ", "!!set ", "\n  "]
    accepted(lambda text: parse_documents(text, Path("f")), garbage(pieces))


def test_no_watch_line_poisons_the_cache_or_stops_a_round():
    rng, cache = random.Random(0), ClusterCache()
    cache.nodes.put(msgspec.convert(manifests.node("a"), schema.Node))
    watch = Watch(None, PODS, schema.Pod, cache.pods)
    marks = {"caei.dev/gang-size": "2", "caei.dev/waiting": '{"reason":"","message":""}'}
    marks["caei.dev/gang-requests"] = '[{"pods":2,"requests":{"cpu":1}}]'
    for n in range(3000):
        labels = {"caei.dev/gang": f"g{n % 5}"} if n % 3 else {}
        pod = manifests.pod(
            "p", labels=labels, annotations=dict(marks), priority=1, tolerations=[{"key": "k"}]
        )
        pod["metadata"] |= {"uid": str(n % 40), "resourceVersion": str(n)}
        event = {
            "type": rng.choice(["ADDED", "MODIFIED", "DELETED", "BOOKMARK", "ERROR"]),
            "object": pod,
        }
        line = json.dumps(mutated(rng, event)).encode()
        with suppress(ApiError, msgspec.DecodeError):  # the watch starts over
            watch.apply(line[: rng.choice([None] * 9 + [rng.randrange(len(line))])])
        if n % 100 == 99:
            assert decide(cache.view().snapshot, Policy()).faults == []
    assert len(cache)
    cache.pods.keep(set())
    view = cache.view()
    assert not any([view.snapshot.jobs, view.blocked, view.snapshot.usage.used, view.annotations])


def survives_odd_copies_of(items, cache):
    rng, taken = random.Random(0), 0
    for n in range(3000):
        item = copy.deepcopy(rng.choice(items))
        for part in sorted(item.keys() - {"apiVersion", "kind", "metadata"}):
            item[part] = mutated(rng, item[part]) if rng.random() < 0.5 else item[part]
        if isinstance(item.get("spec", {}), dict):
            with suppress(msgspec.ValidationError):  # the watch leaves that object out
                put(cache, item, 1000 + n)
                taken += 1
        if n % 150 == 149:
            assert decide(cache.view().snapshot, Policy()).faults == []
    return taken > 500


def test_no_odd_rule_or_storage_object_stops_a_round():
    scenario = Scenario(0, size=60)
    assert survives_odd_copies_of([*scenario.setting, *scenario.pods], scenario.cache())


def test_no_odd_device_or_claim_stops_a_round():
    cache = ClusterCache()
    for store in cache.devices.values():
        store.keep(set())
    assert survives_odd_copies_of(list(DeviceScenario(0, ["x"], 60).as_listed()), cache)


def test_no_odd_gang_owner_stops_a_round():
    gangs = operators.GANGS_OF_FOUR.values()
    items = [each for owner, pods in gangs for each in [owner] * 4 + pods if each]
    assert survives_odd_copies_of([manifests.node("a", 64, gpu=16), *items], ClusterCache())


def test_device_selectors():
    device = Properties("d", (("d/a", 1), ("d/s", "x")), (("d/m", quantity("1Gi")),), False)
    terms = ["device.attributes['d'].a", "device.attributes['d'].s", "device.capacity['d'].m"]
    terms += ["quantity('1e999')", "quantity('x')", "semver('1')", "semver('1.0.0')", "b'q'", "1"]
    calls = ["compareTo", "isLessThan", "add", "sub"]
    ends = ["", " == 1", ".asInteger() > 0", ".major() > 0", ".asApproximateFloat() > 0.0"]
    texts = [f"{a}.{f}({b}){end}" for a in terms for b in terms for f in calls for end in ends]
    texts += garbage([*terms, *"().'!", "==", "&&", "true"], 500)
    assert {Selectors([text]).match(device) for text in texts} == {True, False, None}
