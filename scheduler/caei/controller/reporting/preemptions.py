"""Telling both sides of a preemption who, why, and at what cost."""

import math
import time
from collections.abc import Sequence

import structlog

from caei.admission.model.jobs import total_demand
from caei.admission.model.preemption import MAX_STOPS, Preemption, Victim
from caei.admission.reasons import describe
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.kube.cache.stops import Stop
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import JOB
from caei.quantity import format_duration
from caei.text import counted

log = structlog.get_logger()

_MAX_PODS_TOLD = 8


class PreemptionReporter:
    """Writes the log line, the Events and the metrics of each stop."""

    def __init__(self, events: EventRecorder, metrics: Metrics) -> None:
        self._events, self._metrics = events, metrics

    def stopped(
        self, preemption: Preemption, stop: Stop, winner: Sequence[Pod], told: set[str]
    ) -> None:
        """Report a suspended Job. `told` has the victims of which another Job was reported."""
        victim, terms = stop.victim, terms_of(preemption, stop.victim)
        log.info("preempted", job=str(stop.job), winner=str(winner[0]), terms=terms)
        what = f"the {stop.job.api.kind} {stop.job}"
        cause = f"{winner_in_words(preemption, winner)}, since {terms}"
        message = (
            f"Stopped for {cause}. It queues again, and keeps the time that it has waited. "
            f"This is stop {victim.job.stops + 1} of at most {MAX_STOPS}"
        )
        if (keeps := stop.suspension.keeps) is not None:
            pods = counted(len(stop.pods), "pod")
            message = (
                f"Gave back {pods} for {cause}. The Job keeps {keeps}, and the rest queue again"
            )
            what = f"{pods} of {what}"
        own = [pod for pod in stop.pods if pod.job == stop.job.key or stop.job.api is not JOB]
        self._events.record(stop.job, "Preempted", message, is_warning=True)
        for pod in own[:_MAX_PODS_TOLD]:
            self._events.record(pod, "Preempted", message, is_warning=True)
        message = f"Stopped {what} of the tenant {victim.job.tenant}, since {terms}"
        self._events.record(winner[0], "Preempting", message, topic=stop.job.uid)
        if victim.job.key not in told:
            told.add(victim.job.key)
            self._metrics.preempted(victim.job, time.time())


def winner_in_words(preemption: Preemption, pods: Sequence[Pod]) -> str:
    return f"{pods[0]} of the tenant {preemption.job.tenant}"


def terms_of(preemption: Preemption, victim: Victim) -> str:
    """Why a victim goes, and what that costs."""
    lost = format_duration(victim.job.unsaved(time.time()))
    terms = (
        f"{victim.ground}. That loses {lost} of work on {describe(total_demand(victim.job.pods))}"
    )
    if preemption.budget == math.inf:  # for a booking or a guarantee
        return terms
    part = victim.cost / preemption.budget if victim.cost else 0
    return f"{terms}, which is {part:.1%} of the most that may be lost for the waiting job"
