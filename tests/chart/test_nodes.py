"""The right to mark nodes, and its confines."""

from caei.kube.names import PROTECTED, PROTECTION_KEYS
from tests.support.cluster import eventually
from tests.support.manifests import member, node
from tests.support.protection import KARPENTER, MARKED, marks, protected
from tests.support.times import annotate


def test_the_right_comes_with_the_setting_is_confined_and_leaves_no_mark(cluster, release):
    release.install()
    cluster.create(node("a", gpu=8), node("admins", gpu=8))
    annotate(cluster, "Node", "admins", {KARPENTER: "true", "note": "kept"})
    caei = cluster.seen_by(cluster.token("caei", release.namespace), release.namespace)

    def refusal(annotations, name="a", spec=None, **metadata):
        patch = {"metadata": {"annotations": annotations, **metadata}, "spec": spec or {}}
        path = cluster.path("Node", name)
        return cluster.refusal(lambda: caei.call("PATCH", path, patch, dryRun="All"))

    assert "cannot patch" in refusal(MARKED)
    release.install(config={"protectHeldNodes": True, "scaleUp": True})
    eventually(lambda: "may change only" in refusal(MARKED, spec={"unschedulable": True}))
    assert refusal(MARKED) == ""
    for refused in (
        refusal(MARKED, spec={"taints": [{"key": "a", "effect": "NoExecute"}]}),
        refusal(MARKED, labels={"pool": "mine"}),
        refusal(MARKED, finalizers=["caei.dev/stay"]),
        refusal(MARKED | {"caei.dev/maintenance": "now"}),
        refusal({"note": None}, "admins"),
    ):
        assert "may change only" in refused
    for refused in (
        refusal({KARPENTER: "true"}),
        refusal(MARKED | {KARPENTER: "false"}),
        refusal({KARPENTER: None}, "admins"),
        refusal(MARKED, "admins"),
    ):
        assert "leave an admin's alone" in refused

    controller = release.start_controller()
    gang = (member(f"m{n}", size=3, gpu=8, gates=()) for n in range(3))
    cluster.create(*gang, namespace=release.managed)
    eventually(lambda: protected(cluster) == {"a", "admins"})
    assert marks(cluster)["admins"][PROTECTED] == PROTECTION_KEYS[1]
    assert refusal(dict.fromkeys(MARKED)) == ""
    controller.kill()
    assert "Unmarked 2 nodes." in release.uninstall()
    assert marks(cluster) == {"admins": {KARPENTER: "true"}}
