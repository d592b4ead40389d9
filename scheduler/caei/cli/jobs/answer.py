"""`why`'s answer for one name: the jobs that go by it, or else why there are none."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from caei.cli.jobs.common import roughly
from caei.cli.jobs.line import JobStatus
from caei.cli.jobs.lookup import NotFoundError, kind_named, pods_named
from caei.cli.jobs.podless import may_list_jobs, owner_story
from caei.cli.jobs.reader import JobReader
from caei.cli.jobs.story import Stories, stops
from caei.kube import names
from caei.kube.client.api import Api
from caei.kube.objects.pods import Pod
from caei.text import counted


class Answer(NamedTuple):
    """What one name stands for."""

    name: str
    jobs: Sequence[JobStatus]  # in the order of `caei queue`
    not_queued: str  # what follows the name, if nothing of it waits or runs

    def paragraphs(self, stories: Stories) -> Iterator[str]:
        """One for each cause of waiting, however many pods share it."""
        if self.not_queued:
            yield f"{self.name} {self.not_queued}"
            return
        alike: dict[object, list[JobStatus]] = {}
        for each in self.jobs:
            cause = "" if each.reason == "admitted" else each.message
            alike.setdefault((each.job.namespace, each.reason, cause), []).append(each)
        for first, *others in alike.values():
            yield " ".join([first.name, *stories.of(first), *self._the_rest(others)])

    def _the_rest(self, others: Sequence[JobStatus]) -> Iterator[str]:
        if not (count := sum(len(each.pods) for each in others)):
            return
        pods = f"{counted(count, 'more pod')} of {self.name}"
        if others[0].reason == "admitted":
            yield f"{pods} {'was' if count == 1 else 'were'} admitted too."
            return
        yield f"{pods} wait{'s' * (count == 1)} for the same reason."
        if last := others[-1].starts_in:
            yield f"The last is likely to start in about {roughly(last.likely)}."


def answer_for(
    text: str, namespace: str | None, api: Api, reader: JobReader, jobs: Sequence[JobStatus]
) -> Answer:
    """For NAME or KIND/NAME. Raises `NotFoundError` if nothing goes by that."""
    prefix, _, name = text.rpartition("/")
    kind = kind_named(prefix)
    try:
        pods = pods_named(reader, namespace, text)
    except NotFoundError as error:
        if story := owner_story(api, namespace, kind, name):
            return Answer(name, [], story)
        if kind in ("", "job") and not may_list_jobs(api, namespace):
            hint = "You may not list Jobs, so one without pods cannot be seen"
            raise NotFoundError(f"{error}{'.' * (not str(error).endswith('?'))} {hint}") from error
        raise
    uids = {pod.uid for pod in pods}
    found = [each for each in jobs if any(pod.uid in uids for pod in each.pods)]
    are_over = all(pod.outcome or pod.is_terminating for pod in pods)
    if are_over and (story := owner_story(api, pods[0].namespace, kind, name)):
        return Answer(name, found, story)
    if found:
        return Answer(name, found, "")
    return Answer(name, [], " ".join([_outside(pods), *stops(reader.history_of(pods[0]))]))


def _outside(pods: Sequence[Pod]) -> str:
    if all(pod.outcome == "Failed" for pod in pods):
        return "has failed."
    if all(pod.outcome for pod in pods):
        return "has no unfinished pods." if len(pods) > 1 else "has finished."
    if all(pod.outcome or pod.is_terminating for pod in pods):
        return "is being deleted."
    return f"is not waiting for caei: it does not have the scheduling gate {names.GATE}."
