"""The simulator's users, its file of tenants, the Venus trace and the baseline `quota`."""

import json

import pytest

NODES = "name,count,nvidia.com/gpu,pool\nv,1,8,vision\no,1,8,other\n"
JOBS = """name,submit,duration,tenant,nvidia.com/gpu,pods
wide,0,9000,guest,8,2
own,60,600,Vision,8,1
"""
TENANTS = "name,weight,guarantee,limit\nvision,2,nvidia.com/gpu[pool=vision]=8,\nguest,1,4,\n"
VENUS = """job_id,user,vc,gpu_num,cpu_num,state,submit_time,duration
71,ua,vcA,16,64,COMPLETED,13219200,600
72,ub,vcA,8,4,FAILED,13219200,60
73,uc,vcB,16,4,CANCELLED,13219230,60
"""


def results(simulate, *flags, **files):
    code, out, error = simulate("--json", *flags, **files)
    assert code == 0, error
    return json.loads(out)


def test_an_owner_takes_its_node_back_and_a_quota_never_fits_a_wide_job(simulate):
    files = {"nodes": NODES, "jobs": JOBS, "tenants": TENANTS, "config": "preemption: true"}
    found = results(simulate, **files)
    assert found["caei-tenant"]["starts"] == {"wide": 0, "own": 90}
    assert found["drf"]["tenant_mean_waits"] == {"Vision": 8940, "guest": 0}
    assert found["quota"]["starts"] == {"wide": None, "own": 60}
    assert (found["quota"]["never_fit"], found["quota"]["never_fit_jobs"]) == (1, ["wide"])
    _, tables, notes = simulate(**files)
    assert "quota: 1 job is larger than" in notes
    assert "MEAN WAIT OF" in tables


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffOur teams\r\nName;Weight;Guarantee;Limit\r\n"
        "VISION;2,0;NVIDIA.com/GPU[Pool=vision]=8;-\r\nguest;;4;\r\n",
        "team,weight,quota,notes\n"
        'vision,2,"nvidia.com/gpu[pool in (vision,x)]=8",ours\nguest,1,4 GPUs,\n',
    ],
)
def test_a_file_as_people_save_it_gives_the_same(simulate, text):
    def starts(tenants):
        found = results(
            simulate, nodes=NODES, jobs=JOBS, tenants=tenants, config="preemption: true"
        )
        return {name: each["starts"] for name, each in found.items()}

    assert starts(text) == starts(TENANTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,weight\na,0\n", "line 2, column 'weight': is not a number from"),
        ("name,weight\na,1\nA,2\n", "appears twice"),
        ("name,garantee\na,1\n", "did you mean 'guarantee'"),
        ("name,colour\na,red\n", "none of the columns"),
        ("name,limit\na,gpu=1\n", "is not amounts"),
        ("name,limit\na,amd.com/gpu=1\n", "no node has amd.com/gpu"),
        ("name,guarantee\na,nvidia.com/gpu[pool=x]=1\n", "no node has pool=x"),
    ],
)
def test_a_bad_file_names_its_cause(simulate, text, message):
    code, _, error = simulate(nodes=NODES, jobs=JOBS, tenants=text)
    assert (code, message in error) == (2, True)


def test_limits_hold_and_tenants_that_match_nothing_are_named(simulate):
    code, out, notes = simulate(
        "--json", nodes=NODES, jobs=JOBS, tenants="name,limit\nguest,8\nvison,0\n"
    )
    assert (code, json.loads(out)["caei-tenant"]["starts"]) == (0, {"wide": None, "own": 60})
    assert "have no jobs: vison" in notes
    assert "no guarantee: Vision" in notes
    assert "needs guarantees" in simulate("--policy=quota", nodes=NODES, jobs=JOBS)[2]


def test_users_take_turns_and_alone_that_column_is_the_tenant(simulate):
    rows = "".join(f"{user}{n},0,600,8,{user},lab\n" for user in "ab" for n in range(2))
    for header in ("user,tenant", "user,note"):
        found = results(simulate, nodes=NODES, jobs=f"name,submit,duration,gpus,{header}\n{rows}")
        assert found["caei-tenant"]["starts"] == {"a0": 0, "a1": 600, "b0": 0, "b1": 600}
        assert len(found["drf"]["tenant_mean_waits"]) == 1 + (header == "user,note")


def test_the_venus_trace_is_read_as_it_is(simulate):
    found = results(simulate, jobs=VENUS, tenants="vc,nodes\nvcA,2\nvcB,1\n")
    assert found["caei-tenant"]["starts"] == {"71": 0, "72": 0, "73": 30}
    assert found["quota"]["starts"] == {"71": 0, "72": 600, "73": None}
