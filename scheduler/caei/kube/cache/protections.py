"""What protects each node from an autoscaler. It is kept apart, so that a mark costs no round."""

from caei.kube.client.resources import Store
from caei.kube.objects import schema
from caei.kube.objects.protection import Protection


class Protections:
    """One watch writes it. Any thread may read it, since each read is one step."""

    def __init__(self) -> None:
        self._by_node: dict[str, Protection] = {}
        self._marked: set[str] = set()
        self.store = Store[schema.Node]("name", self._put, self._drop, self._keep)

    def get(self, node: str) -> Protection | None:
        return self._by_node.get(node)

    def marked(self) -> set[str]:
        """The nodes that have a mark of ours."""
        return self._marked.copy()

    def _put(self, node: schema.Node) -> None:
        name = node.metadata.name
        self._by_node[name] = protection = Protection.of(node.metadata)
        if protection.is_ours:
            self._marked.add(name)
        else:
            self._marked.discard(name)

    def _drop(self, name: str) -> None:
        self._by_node.pop(name, None)
        self._marked.discard(name)

    def _keep(self, present: set[str]) -> None:
        for name in self._by_node.keys() - present:
            self._drop(name)
