"""Which nodes an autoscaler is to leave."""

from msgspec.structs import replace

from caei.admission.model.holds import Cause, Hold
from caei.admission.model.memory import Memory
from caei.admission.model.windows import Booked, Booking, Window
from caei.admission.outlook.held_nodes import MAX_IDLE_SECONDS, HeldNodes, gathered
from tests.support.builders import DAY, HOUR, NOW, job, node, occupied, running, shape

NODES = [node(name, cpu=8, gpu=8) for name in "abcd"]
IDLE, LATER = occupied(NODES, [], []), NOW + MAX_IDLE_SECONDS


def hold(cause, nodes, owner="j", **times):
    return Hold(owner, cause, (shape(gpu=8),) * len(nodes), tuple(nodes), **times)


def booked(nodes, start, end):
    its = hold(Cause.BOOKING, nodes, start=start, end=end)
    return Memory(bookings=(Booked(Booking(Window(start, end), "lab", ()), its),))


def test_every_hold_keeps_its_open_nodes_until_it_ends():
    absent = [hold(Cause.ABSENCE, "c", end=NOW + 60)]
    before = occupied([*NODES, replace(node("x"), is_open=False)], [], [], holds=absent)
    memory = Memory((hold(Cause.PREEMPTION, "ax"), hold(Cause.RESERVATION, "by")))
    assert HeldNodes(DAY).at(NOW, before, memory, []) == {"a", "b", "c"}
    assert HeldNodes(DAY).at(NOW + 60, before, memory, []) == {"a", "b"}


def test_a_later_stage_in_the_queue_keeps_the_nodes_that_were_bought_for_it():
    before = replace(IDLE, kept_nodes={"launcher": ("c",), "followers": ("a", "a")})
    assert HeldNodes(DAY).at(NOW, before, Memory(), []) == {"a", "c"}


def test_a_booking_keeps_its_nodes_from_when_they_drain_to_its_end():
    held, memory = HeldNodes(HOUR), booked("ab", NOW, NOW + DAY)
    moments = NOW - HOUR - 1, NOW - HOUR, NOW + DAY - 1, NOW + DAY
    assert [len(held.at(moment, IDLE, memory, [])) for moment in moments] == [0, 2, 2, 0]


def test_jobs_that_never_start_cannot_keep_an_idle_node_for_ever_even_in_turns():
    held, busy = HeldNodes(DAY), occupied(NODES, [running("r", "a", 1, NOW)], [])
    first, second = (Memory((hold(Cause.RESERVATION, "ab", key),)) for key in "12")
    assert held.at(NOW, busy, first, []) == {"a", "b"}
    assert held.at(NOW + 1, busy, Memory(), []) == set()
    assert held.at(LATER - 1, busy, second, []) == {"a", "b"}
    assert held.at(LATER, busy, second, []) == {"a"}
    assert held.at(LATER, IDLE, Memory(), [job("g", gpu=8, pods=5)]) == {"a", "c", "d"}
    assert held.at(LATER, IDLE, Memory((hold(Cause.PREEMPTION, "b"),)), []) == {"b"}


def test_a_job_that_runs_on_a_node_starts_its_time_anew():
    held, memory = HeldNodes(DAY), Memory((hold(Cause.RESERVATION, "a"),))
    held.at(NOW, IDLE, memory, [])
    assert held.at(LATER, IDLE, memory, []) == set()
    held.at(LATER, occupied(NODES, [running("r", "a", 1, NOW)], []), Memory(), [])
    assert held.at(LATER, IDLE, memory, []) == {"a"}


def test_a_gang_gathers_only_nodes_that_could_take_one_of_its_pods():
    nodes = [node("0", cpu=8), *NODES, node("e", gpu=8, pool="other")]
    before = occupied(nodes, [running("r", "a", 1, NOW)], [])
    wide = job("g", cpu=1, gpu=8, pods=9)
    assert gathered(before, [wide]) == {"b", "c", "d"}
    assert gathered(before, [replace(wide, pods=(shape(cpu=1), *wide.pods))]) == {"b", "c", "d"}
    assert gathered(before, [job("g", gpu=8, pods=9, on={"pool": "other"})]) == {"e"}
    assert gathered(before, [job("g", memory=1, pods=9), job("single", gpu=8)]) == set()
    never = replace(wide, pods=(shape(gpu=8), shape(gpu=9)))
    assert gathered(before, [never]) == {"b"}
