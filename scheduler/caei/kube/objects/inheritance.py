"""A waiting pod with the keys that its owners have, as if they were in its template."""

from msgspec.structs import replace

from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects import schema
from caei.kube.objects.controls import Controls, kind_and_name
from caei.kube.objects.gangs import Gang, declared_gang, gang_name, gang_of, topology_of
from caei.kube.objects.keys import setting
from caei.kube.objects.operators import ADAPTERS
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import checkpoint_interval


def inheriting(pod: Pod, controls: Controls) -> Pod:
    """A pod with its owners' keys added. Its own keys win, and admission fixes the result."""
    if not (pod.identity and (controls.keys or controls.member)):
        return pod
    labels, owner = dict(pod.labels), pod.identity.owner
    keys = {key: value for key, value in controls.keys if key not in labels}
    keys |= pod.identity.annotations
    owner = replace(owner, name=kind_and_name(pod.controls.owner)[1])
    meta = Metadata(labels=labels, annotations=keys, owner_references=(owner,))
    if controls.member and not gang_name(meta):
        gang: Gang | None = declared_gang(controls.member)
    else:
        gang = pod.gang if pod.gang and not gang_name(meta) else gang_of(schema.Pod(meta), ADAPTERS)
    return replace(
        pod,
        gang=gang,
        topology=topology_of(meta, gang) or pod.topology,
        checkpoint_interval=checkpoint_interval(setting(meta, names.CHECKPOINT_INTERVAL)),
        identity=replace(pod.identity, annotations=tuple(keys.items()), inherits=True),
    )
