"""A gang's wishes to run within one rack or zone, whole or slice by slice, as pod rules."""

from typing import NamedTuple

from msgspec import Struct

from caei.admission.model.jobs import Shape
from caei.admission.model.levels import level
from caei.admission.model.pod_rules import Join, Mark, PodRules, Role

MAX_SLICES = 1024  # of one job. Each takes a pass over the nodes.


class Bond(NamedTuple):
    """The pods of one job that have equal values of this go into one domain."""

    key: str  # a node label
    is_required: bool
    pod_set: str = ""
    is_slice: bool = False

    def applied_to(self, shape: Shape, job: str) -> Shape:
        """A shape with this bond, as a pod of the job with that key."""
        added = PodRules(preferred_topology=((self.key, self.pod_set),))
        if self.is_required:
            what = "slice topology" if self.is_slice else "required topology"
            mark = Mark(Role.AFFINITY, f"{job} {what} {self.key} {self.pod_set}")
            name, keys = f"its {what} {self.key}", (level(self.key),)
            rule = Join(name, mark, keys, True, is_topology=True, is_slice=self.is_slice)
            added = PodRules((mark,), (rule,))
        return shape.changed(pod_rules=shape.pod_rules + added)


class Slices(Struct, frozen=True):
    """Each run of `size` pods of one template is to be within one domain."""

    key: str
    size: int
    template: str = ""


class Rank(Struct, frozen=True):
    """A pod's position among those of its template."""

    index: int
    replica: int = 0  # which Job of a JobSet, say, where each numbers its own pods from 0
    follows_leader: bool = False  # index 0 is a leader's, which may have a template of its own


class GangTopology(Struct, frozen=True):
    """All that one pod asks of its gang's topology."""

    key: str  # a node label; empty if it neither requires nor prefers one
    is_required: bool
    pod_set: str = ""
    preferred: Bond | None = None  # beside a required key
    slices: Slices | None = None
    rank: Rank | None = None  # only with slices
    slice_name: str = ""  # which slice it is in, once the rest of its gang is known
    exclusive: Bond | None = None  # the domain to which its owner sends a leader's followers

    @property
    def bonds(self) -> list[Bond]:
        found = [Bond(self.key, self.is_required, self.pod_set)] if self.key else []
        found += filter(None, (self.preferred, self.exclusive))
        if self.slices and self.slice_name:
            found.append(Bond(self.slices.key, True, self.slice_name, is_slice=True))
        return found

    @property
    def labels(self) -> list[str]:
        """The node labels that it names."""
        wishes = self, self.preferred, self.slices, self.exclusive
        return [each.key for each in wishes if each and each.key]

    def applied_to(self, shape: Shape, job: str) -> Shape:
        """A shape with these wishes, as a pod of the job with that key."""
        for bond in self.bonds:
            shape = bond.applied_to(shape, job)
        return shape
