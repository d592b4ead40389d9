"""How a gang queues again after it was stopped for not becoming ready."""

import math

from msgspec.structs import replace

from caei.admission.model.constraints import Requirement, Term
from caei.admission.model.jobs import Shape
from caei.admission.model.waits import Reason, Wait
from caei.kube.objects.stops import Setback
from caei.quantity import format_time


def after_setback(
    shapes: tuple[Shape, ...], setback: Setback, now: float
) -> tuple[tuple[Shape, ...], Wait | None, float]:
    """Its pods' shapes, its wait if it still backs off, and when either will change."""
    if now < setback.retry_at:
        message = f"it did not become ready, and queues again at {format_time(setback.retry_at)}"
        return shapes, Wait(Reason.NOT_READY, message), setback.retry_at
    if now < setback.avoids_until and setback.nodes:
        avoiding = {shape: _avoiding(shape, setback.nodes) for shape in set(shapes)}
        return tuple(map(avoiding.__getitem__, shapes)), None, setback.avoids_until
    return shapes, None, math.inf


def _avoiding(shape: Shape, nodes: tuple[str, ...]) -> Shape:
    others = Requirement("metadata.name", "NotIn", nodes)
    terms = tuple(
        replace(term, match_fields=(*term.match_fields, others))
        for term in shape.constraints.terms or (Term(),)
    )
    return shape.changed(replace(shape.constraints, terms=terms))
