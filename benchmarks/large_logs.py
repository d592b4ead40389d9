"""The time and memory of reading large made-up files, each in a process that may use 2 GiB."""

import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.common import report
from caei.kube.objects.pods import NO_DRIVERS
from caei.simulator.formats.detect import read_workload
from caei.simulator.formats.dump import read_dump
from tests.support import manifests

ROWS, NODES, PODS = 3_000_000, 5_000, 150_000


def swf(rng):
    for n in range(ROWS):
        run, cores, user = rng.randrange(1, 86400), rng.randrange(1, 513), rng.randrange(2000)
        yield f"{n} {10 * n} {n % 600} {run} {cores} -1 -1 {cores} 86400 -1 1 {user}{' -1' * 6}\n"


def sacct(rng):
    yield "JobID|JobName|Account|Submit|Start|Elapsed|AllocTRES\n"
    for n in range(ROWS):
        submit = datetime(2026, 1, 1) + timedelta(seconds=10 * n)
        start, run = submit + timedelta(seconds=n % 600), timedelta(seconds=rng.randrange(1, 86400))
        nodes, cores, memory = 2 ** rng.randrange(4), rng.randrange(1, 65), rng.randrange(1, 65)
        yield (
            f"{10**7 + n}|train-model-{n}|team-{rng.randrange(2000)}|{submit.isoformat()}|"
            f"{start.isoformat()}|{run!s:0>8}|billing={cores * nodes},cpu={cores * nodes},"
            f"gres/gpu={nodes},mem={memory * nodes}G,node={nodes}\n"
        )


def csv(rng):
    yield "name,submit,duration,tenant,pods,cpu,memory,nvidia.com/gpu\n"
    for n in range(ROWS):
        run, team, pods = rng.randrange(1, 86400), rng.randrange(2000), 2 ** rng.randrange(4)
        yield f"job-{n},{10 * n},{run},team-{team},{pods},{n % 64 + 1},{n % 61 + 1}Gi,{n % 3}\n"


def dump(rng):
    """As kubectl indents it. A tenth of the pods wait."""
    yield '{"apiVersion": "v1", "items": [\n'
    yield ",\n".join(json.dumps(manifests.node(f"n{n}", 64), indent=4) for n in range(NODES))
    labels = {f"example.com/label-{n}": f"value-{n}-@JOB" for n in range(8)} | {"pod": "@POD"}
    pod = manifests.pod("p@POD", labels=labels, annotations={"note": "x" * 1000}, gates=())
    pod["metadata"]["namespace"], pod["spec"]["nodeName"] = "team-@TEAM", "@NODE"
    pod["spec"]["containers"][0]["env"] = [{"name": f"V{n}", "value": "y" * 30} for n in range(40)]
    pod["spec"]["tolerations"] = [{"key": f"taint-{n}", "operator": "Exists"} for n in range(2)]
    pod["spec"]["volumes"] = [{"name": f"volume-{n}-@POD", "emptyDir": {}} for n in range(3)]
    condition = {"status": "True", "lastTransitionTime": "2026-01-01T00:00:00Z"}
    pod["status"] = {"conditions": [{"type": f"Step{n}", **condition} for n in range(5)]}
    template = ",\n" + json.dumps(pod, indent=4)
    for n in range(PODS):
        text = template.replace("@POD", str(n)).replace("@JOB", str(n // 10))
        node = f"n{rng.randrange(NODES)}" if n % 10 else ""
        yield text.replace("@TEAM", str(n // 10 % 200)).replace("@NODE", node)
    yield '], "kind": "List"}\n'


def measure(path):
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    nodes, began = path.with_name("nodes"), time.perf_counter()
    if path.name == "dump":
        workload, _ = read_dump(path, NO_DRIVERS)
    else:
        workload = read_workload(nodes if path.name == "csv" else None, path)
    seconds = time.perf_counter() - began
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    peaks = (int(status[name].split()[0]) // 1024 for name in ("VmHWM", "VmPeak"))
    print(f"{len(workload.submissions):,} {seconds:.0f}", *peaks)


def row(make, directory):
    path = directory / make.__name__
    with path.open("w") as file:
        file.writelines(make(random.Random(0)))
    command = [sys.executable, "-m", "benchmarks.large_logs", path]
    figures = subprocess.check_output(command, text=True).split()
    size = path.stat().st_size // 2**20
    path.unlink()
    return [path.name, size, *figures]


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(Path(sys.argv[1]))
        sys.exit(0)
    with tempfile.TemporaryDirectory() as name:
        Path(name, "nodes").write_text("name,count,cpu,memory,nvidia.com/gpu\nn,100,64,512Gi,8\n")
        rows = [row(make, Path(name)) for make in (swf, sacct, csv, dump)]
    headers = ["File", "MiB", "Jobs", "Seconds", "Resident MiB", "Address space MiB"]
    report("Reading, without the replay", headers, rows)
