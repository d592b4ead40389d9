"""The waiting pods, as jobs."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from caei.admission.backlog import Backlog, Jobs
from caei.admission.model import Job, Reason, Wait
from caei.kube import names
from caei.kube.gangs import Party, Roll, parties
from caei.kube.records import Pod

GangKey = tuple[str, str]  # namespace and name
_STARTING = Wait(Reason.GANG_INCOMPLETE, "its gang is starting")


class Held(NamedTuple):
    """A job that waits, but not for a round to decide."""

    job: Job
    wait: Wait


class Lobby:
    """A job's key is the UID of its first pod. Gangs are formed anew only when asked for."""

    def __init__(self, tenant_of: Callable[[str], str], on_change: Callable[[], None]) -> None:
        self.roll = Roll(self._roll_changed)
        self.failures: dict[str, str] = {}  # by UID: why the last write failed, while it backs off
        self._tenant_of, self._on_change = tenant_of, on_change
        self._pods: dict[str, Pod] = {}
        self._backlog = Backlog()
        self._held: dict[str, Held] = {}
        self._gangs: dict[GangKey, set[str]] = defaultdict(set)
        self._starting: dict[GangKey, set[str]] = defaultdict(set)
        self._parties: dict[GangKey, dict[str, Sequence[Pod]]] = {}
        self._barred: Mapping[str, Wait] = {}
        self._unformed: set[GangKey] = set()

    def enter(self, pod: Pod) -> None:
        self._pods[pod.uid] = pod
        if pod.gang and pod.gates:
            self._mark(self._gangs, pod, True)
        else:  # one without a gate was admitted before, and has lost its node
            self._file(Party([pod], resumes=not pod.gates))

    def leave(self, pod: Pod) -> None:
        del self._pods[pod.uid]
        self._unfile(pod.uid)
        if pod.gang and pod.gates:
            self._mark(self._gangs, pod, False)

    def set_starting(self, pod: Pod, is_starting: bool) -> None:
        """While a gang's admission is being written, nobody knows what its other pods are."""
        self._mark(self._starting, pod, is_starting)

    def bar(self, namespaces: Mapping[str, Wait]) -> None:
        """Hold all the jobs of these namespaces, and no others."""
        if changed := namespaces.keys() ^ self._barred.keys():
            self._barred = namespaces
            for pod in [pod for pod in self._pods.values() if pod.namespace in changed]:
                self.leave(pod)
                self.enter(pod)

    def jobs(self) -> Jobs:
        self._form_gangs()
        return self._backlog.jobs()

    def job(self, key: str) -> Job | None:
        self._form_gangs()
        return self._backlog.get(key)

    def held(self) -> Iterable[Held]:
        self._form_gangs()
        return self._held.values()

    def pods_of(self, key: str) -> Sequence[Pod]:
        if (pod := self._pods.get(key)) is None or pod.gang is None or not pod.gates:
            return [pod] if pod else []
        self._form_gangs()
        return self._parties[pod.namespace, pod.gang.name].get(key, [])

    def _roll_changed(self, gang: GangKey) -> None:
        if gang in self._gangs:
            self._unformed.add(gang)
            self._on_change()

    def _mark(self, index: dict[GangKey, set[str]], pod: Pod, is_in: bool) -> None:
        assert pod.gang is not None
        gang = pod.namespace, pod.gang.name
        (index[gang].add if is_in else index[gang].discard)(pod.uid)
        if not index[gang]:
            del index[gang]
        self._unformed.add(gang)

    def _form_gangs(self) -> None:
        while self._unformed:
            gang = self._unformed.pop()
            for key in self._parties.pop(gang, ()):
                if key not in self._pods or (self._pods[key].gang and self._pods[key].gates):
                    self._unfile(key)
            pods = [self._pods[uid] for uid in self._gangs.get(gang, ())]
            pods.sort(key=lambda pod: (pod.created, pod.name))
            if pods:
                found = (
                    [Party(pods, _STARTING)] if gang in self._starting else parties(pods, self.roll)
                )
                self._parties[gang] = {party.pods[0].uid: party.pods for party in found}
                for party in found:
                    self._file(party)

    def _file(self, party: Party) -> None:
        first = party.pods[0]
        job = Job(
            first.uid,
            tuple(pod.shape for pod in party.pods),
            self._tenant_of(first.namespace),
            min(pod.priority for pod in party.pods),
            first.created,
            first.arrival,
            party.resumes,
        )
        barred = None if party.resumes else self._barred.get(first.namespace)
        if wait := party.wait or next(filter(None, map(self._obstacle, party.pods)), barred):
            self._held[job.key] = Held(job, wait)
        else:
            self._backlog.put(job)

    def _unfile(self, key: str) -> None:
        self._backlog.drop(key)
        self._held.pop(key, None)

    def _obstacle(self, pod: Pod) -> Wait | None:
        who = f"its gang's pod {pod.name}" if pod.gang else "it"
        if others := [gate for gate in pod.gates if gate != names.GATE]:
            return Wait(
                Reason.OTHER_GATE, f"{who} also has the scheduling gate {', '.join(others)}"
            )
        if failure := self.failures.get(pod.uid):
            return Wait(
                Reason.WRITE_FAILED, f"admitting {who} failed and will be retried: {failure}"
            )
        return None
