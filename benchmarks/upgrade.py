"""An upgrade from the last release's chart, while that release's controller runs and jobs wait."""

from contextlib import closing

from benchmarks.common import real_cluster, report
from benchmarks.release import checked_out, running_from
from tests.support.cluster import eventually
from tests.support.helm import CHART, Release
from tests.support.manifests import member, node, pod
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.toolchain import tool


def upgrade(release, cluster, old_tree):
    """The old controller is stopped in the middle of a preemption, after a time side by side."""
    with running_from(old_tree):
        release.install(old_tree / "charts/caei", config={**ON, "interval": 0.2})
        old = release.start_controller()
    contest = Contest(cluster, "a", release.managed)
    contest.fill(gpu_job("first", 4, grace=600), gpu_job("second", 4, grace=600))
    waiting = [member(f"m{n}", size=2, gpu=8, gates=()) for n in range(2)]
    cluster.create(*waiting, pod("large", 0, gpu=8, gates=()), namespace=release.managed)
    contest.arrive(4)
    (victim,) = eventually(contest.suspended)
    waited = cluster.gated(release.managed)
    yield "Pods that wait before the upgrade", len(waited) + len(cluster.gated(contest.other))

    release.helm("upgrade", "caei", CHART, "--reuse-values")
    new = release.start_controller()
    cluster.create(node("small", cpu=1), pod("meanwhile", 1, gates=()), namespace=release.managed)
    eventually(lambda: "meanwhile" in cluster.bound(release.managed))
    assert old.logged("admitted")[-1]["pod"].endswith("/meanwhile"), "the old one still leads"
    assert cluster.gated(release.managed) == waited

    old.stop()
    eventually(lambda: new.logged("leading"))
    eventually(contest.has_won)
    eventually(lambda: not contest.suspended() and not contest.held())
    cluster.create(*(node(name, gpu=8) for name in "bcde"))
    eventually(lambda: len(cluster.bound(release.managed)) == len(waited) + 3)
    assert any(name.startswith(victim) for name in cluster.bound(release.managed))
    yield "Pods that still wait, once there is room", len(cluster.gated(release.managed))
    yield "Jobs that failed", len(contest.failures())
    yield "Errors logged", sum(each.output.count('"level": "error"') for each in (old, new))


if __name__ == "__main__":
    with (
        checked_out() as tree,
        real_cluster() as (_, cluster),
        closing(Release(cluster, tool("helm"))) as release,
    ):
        report("An upgrade", ["", "Count"], list(upgrade(release, cluster, tree)))
