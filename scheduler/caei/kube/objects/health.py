"""How far a bound pod has come, as its kubelet reports it."""

from msgspec import Struct

from caei.kube.objects import schema
from caei.kube.objects.sharing import shared

_PHASES = {"Unknown": 1, "Running": 2}


class Health(Struct, frozen=True, gc=False):
    """What tells whether a gang is ready, and which pods a Job that shrinks deletes first."""

    phase: int = 0  # grows from Pending to Running
    is_ready: bool = False
    since: float = 0.0  # when that last changed; 0 if it has not been reported
    restarts: int = 0


UNREPORTED = Health()


def health_of(status: schema.PodStatus) -> Health:
    ready = next((each for each in status.conditions if each.type == "Ready"), schema.Condition())
    since = ready.last_transition_time.timestamp() if ready.last_transition_time else 0.0
    restarts = max((each.restart_count for each in status.container_statuses), default=0)
    return shared(Health(_PHASES.get(status.phase, 0), ready.status == "True", since, restarts))
