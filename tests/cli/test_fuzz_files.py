"""Seeded damage to each file that the simulator reads. It is read or refused, and never a crash."""

import json
import math
import random
import re

import pytest

from caei.errors import InputError
from caei.kube.objects.pods import NO_DRIVERS
from caei.simulator.formats.detect import read_workload, with_tenants_of
from caei.simulator.formats.dump import read_dump
from tests.support import manifests

SEED = 0
NODES = """\
name,count,cpu,memory,nvidia.com/gpu,rack,partition,model
a,2,32,128Gi,4,r1,"gpu,debug",A100
b,1,32,128Gi,4,r2,cpu,T4
"""
JOBS = """\
name,submit,duration,tenant,user,pods,priority,run-time,checkpoint,cpu,memory,gpus,\
required-topology,slice-required-topology,slice-size
x,0,9000,red,ann,1,0,3h,10m,4,16Gi,4,rack,,
y,90,1200,blue,bob,2,1,,,4,16Gi,2,,rack,1
z,180,3600,red,cy,1,-1,01:00:00,,500m,1Gi,,,,
"""
SACCT = """\
JobID|JobName|Account|User|Partition|Submit|Eligible|Start|Elapsed|Timelimit|AllocTRES
7|x|red|ann|gpu|@09:00:00|@09:00:00|@09:00:00|02:30:00|UNLIMITED|cpu=4,gres/gpu:a100=4,mem=16G
8_1|y|z|blue|bob|gpu|@09:01:00|@09:05:00|@09:30:00|20:00|1-00:00:00|cpu=4,gres/gpu=2,node=2
9+0|h|red|cy|cpu|@09:02:00|Unknown|@09:20:00|01:00:00|02:00:00|cpu=8,mem=1.5G,node=1
9+1|h|red|cy|gpu|@09:02:00|Unknown|@09:20:00|01:00:00|02:00:00|cpu=1,gres/gpu=1,node=1
10|w|red|ann|cpu|@09:03:00|@09:03:00|@09:03:00|00:01:00|10:00|cpu=1
11|v|red|ann|cpu|@09:04:00|@09:04:00|@09:04:00|00:01:00|10:00|cpu=2
""".replace("@", "2026-05-04T")
OLD_SACCT = """\
JobID|User|Submit|Eligible|Start|ElapsedRaw|TimelimitRaw|NCPUS|NNodes|AllocGRES|ReqGRES
1|ann|1000|1000|1000|600|20|1K|32|gpu:t4:32(IDX:0)|gpu:1
2|bob|1060|1100|1600|600|20|4|1||gpu
3|bob|1090|None|1700|60|2|2|1||
4|cy|1200|1200|1200|60|2|2|1|gpu:1|
"""
SWF = """\
; MaxProcs: 8
1 1000 5 9000 4 -1 -1 -1 9600 -1 1 1 1 -1 -1 -1 -1 -1
2 1090 0 1200 -1 -1 -1 4 -1 -1 2 2 1 -1 -1 -1 -1 -1
2 -1 60 300 -1 -1 -1 4 -1 -1 3 2 1 -1 -1 -1 -1 -1
3 1180 -1 3600 2 -1 -1 -1 -1 -1 1 1 1 -1 -1 -1 -1 -1 more
4 1200 9 60 1 -1 -1 -1 -1 -1 1 3 1 -1 -1 -1 -1 -1
"""
PHILLY = """\
timestamp,duration,num_gpus,gpu_time,cluster
2017-10-01 07:00:00,60.0,1,60.0,red
2017-10-01 06:00:00,3000.0,16,48000.0,blue
"""
VENUS = "job_id,user,vc,gpu_num,submit_time,duration\n71,ua,vcA,16,132,600\n72,ub,vcB,8,190,60\n"
ALIBABA_NODES = "sn,cpu_milli,memory_mib,gpu,model\nn0,8000,1024,1,T4\nn1,8000,1024,1,V100\n"
ALIBABA = """\
name,cpu_milli,memory_mib,num_gpu,gpu_spec,creation_time,deletion_time,scheduled_time
p0,1000,1,1,V100|A10,0,70,10
p1,1000,1,1,,0,5,
"""
TENANTS = "name,weight,guarantee,limit,nodes\nred,2,nvidia.com/gpu[rack=r1]=4,,\nblue,,,4,1\n"
DUMP = json.dumps({"items": [manifests.node("a"), manifests.pod("p")]})
# The first file of each case is the one that is damaged.
CASES = {
    "nodes": {"nodes": NODES, "jobs": JOBS},
    "nodes of a log": {"nodes": NODES, "jobs": SACCT},
    "jobs": {"jobs": JOBS, "nodes": NODES},
    "semicolons": {"jobs": JOBS.replace(",", ";"), "nodes": NODES},
    "sacct": {"jobs": SACCT},
    "sacct on nodes": {"jobs": SACCT, "nodes": NODES},
    "old sacct": {"jobs": OLD_SACCT},
    "swf": {"jobs": SWF},
    "philly": {"jobs": PHILLY},
    "venus": {"jobs": VENUS},
    "alibaba": {"jobs": ALIBABA, "nodes": ALIBABA_NODES},
    "alibaba nodes": {"nodes": ALIBABA_NODES, "jobs": ALIBABA},
    "tenants": {"tenants": TENANTS, "jobs": JOBS, "nodes": NODES},
    "snapshot": {"snapshot": DUMP},
}
PIECES = [
    *',;|."-:/ =+_([{\t\n\x00\x1bé²٣0eK',
    *("", "-1", "9" * 14, "9" * 400, "1e99", "1e999", "1.000", "0.0001", "nan", "None", "INVALID"),
    *("2026-13-45", "0001-01-01T00:00:00+23:00", "9999-12-31T23:59:59", "1/2/2026", "GB", "9P"),
]


def damaged(text, rng):
    """With a piece put in at some place, or in the place of a whole word."""
    if rng.random() < 0.5:
        start, end = rng.choice([word.span() for word in re.finditer(r"[\w:.-]+", text)])
    else:
        start = rng.randrange(len(text))
        end = start + rng.choice([0, 1, 5, 60])
    return text[:start] + rng.choice(PIECES) + text[end:]


def read(directory, files):
    paths = {flag: directory / flag for flag in files}
    for flag, text in files.items():
        paths[flag].write_text(text)
    if "snapshot" in files:
        return read_dump(paths["snapshot"], NO_DRIVERS)[0]
    workload = read_workload(paths.get("nodes"), paths["jobs"])
    return with_tenants_of(paths["tenants"], workload) if "tenants" in files else workload


def damaged_cases(name, count):
    rng, (flag, text) = random.Random(SEED), next(iter(CASES[name].items()))
    return (CASES[name] | {flag: damaged(text, rng)} for _ in range(count))


@pytest.mark.parametrize("name", CASES)
def test_a_damaged_file_gives_sound_jobs_or_an_error_that_names_it(tmp_path, name):
    errors, sound = [], 0
    for files in damaged_cases(name, 200):
        try:
            workload = read(tmp_path, files)
        except InputError as error:
            errors.append(str(error))
            continue
        jobs, sound = [each.job for each in workload.submissions], sound + 1
        assert len({job.key for job in jobs}) == len(jobs), files
        assert all(job.pods and 0 <= job.created < math.inf for job in jobs), files
        assert len(workload.logged_waits) in (0, len(jobs)), files
    assert [error for error in errors if str(tmp_path) not in error] == []
    assert sound > 0


@pytest.mark.parametrize("name", ["sacct", "old sacct", "swf"])
def test_damage_to_one_row_of_a_log_costs_no_other_job(tmp_path, name):
    rng, (header, *rows) = random.Random(SEED), CASES[name]["jobs"].splitlines()
    whole = len(read(tmp_path, CASES[name]).submissions)
    for _ in range(200):
        at = rng.randrange(len(rows))
        text = "\n".join([header, *rows[:at], damaged(rows[at], rng), *rows[at + 1 :]])
        assert len(read(tmp_path, {"jobs": text}).submissions) >= whole - 1, text


@pytest.mark.parametrize("name", CASES)
def test_what_is_read_of_a_damaged_file_can_be_reported(simulate, tmp_path, name):
    flags = [f"--report={tmp_path}/page", "--policy=caei-job", "--policy=easy"]
    codes = {simulate(*flags, **files)[0] for files in damaged_cases(name, 12)}
    assert codes - {2} == {0}
