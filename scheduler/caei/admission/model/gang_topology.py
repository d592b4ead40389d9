"""A gang's wish to run within one rack or zone, as pod rules."""

from msgspec import Struct

from caei.admission.model.jobs import Shape
from caei.admission.model.pod_rules import Join, Mark, PodRules, Role


class GangTopology(Struct, frozen=True):
    """The pods of one job that have equal values of this go into one domain."""

    key: str  # a node label
    is_required: bool
    pod_set: str = ""

    def applied_to(self, shape: Shape, job: str) -> Shape:
        """A shape with this wish, as a pod of the job with that key."""
        added = PodRules(preferred_topology=((self.key, self.pod_set),))
        if self.is_required:
            mark = Mark(Role.AFFINITY, f"{job} {self.key} {self.pod_set}")
            name = f"its required topology {self.key}"
            added = PodRules((mark,), (Join(name, mark, (self.key,), True, is_topology=True),))
        return shape.changed(pod_rules=shape.pod_rules + added)
