"""What a pod will ask for, read from its owner's template before the pod exists."""

from msgspec import Struct
from msgspec.structs import replace

from caei.admission.model.jobs import Shape
from caei.kube import names
from caei.kube.client.resources import Named, Object
from caei.kube.objects import schema
from caei.kube.objects.keys import Keys, user_keys_of
from caei.kube.objects.placement.sizes import past_a_limit
from caei.kube.objects.requests import effective_request


class Resources(schema.Resources, frozen=True):
    limits: schema.Quantities | None = None


class Container(schema.Container, frozen=True):
    resources: Resources = Resources()


class Spec(schema.PodSpec, frozen=True):
    containers: tuple[Container, ...] = ()
    init_containers: tuple[Container, ...] = ()


class PodTemplate(Object, frozen=True):
    spec: Spec = Spec()

    @property
    def has_gate(self) -> bool:
        return Named(names.GATE) in self.spec.scheduling_gates


class Template(Struct, frozen=True):
    """The pods of one role, as far as their owner tells."""

    shape: Shape  # with no pod rules, volumes or devices
    claims: int  # for devices, which can be counted only once the pod exists
    keys: Keys


def template_of(template: PodTemplate) -> Template | None:
    """None if it is empty, or past the limits on a pod."""
    spec = template.spec
    pod = schema.Pod(
        template.metadata,
        replace(
            spec,
            containers=tuple(map(_defaulted, spec.containers)),
            init_containers=tuple(map(_defaulted, spec.init_containers)),
        ),
    )
    if not spec.containers or past_a_limit(pod, len(request := effective_request(pod))):
        return None
    keys = user_keys_of(template.metadata)
    return Template(Shape(request, spec.constraints()), len(spec.resource_claims), keys)


def _defaulted(container: Container) -> Container:
    """The API server takes a limit for a missing request, but only once it makes the pod."""
    resources = container.resources
    return replace(
        container, resources=Resources((resources.limits or {}) | (resources.requests or {}))
    )
