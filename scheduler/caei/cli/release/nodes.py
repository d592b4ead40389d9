"""Taking off the marks that a controller left on nodes, so that an autoscaler may remove them."""

from caei.errors import CaeiError
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lists import list_objects
from caei.kube.client.resources import NODES, Object
from caei.kube.client.writes import Writer
from caei.kube.objects.protection import Protection
from caei.text import counted

_ATTEMPTS = 5


def list_marked(api: Api, must_list: bool) -> None:
    """Print what `unmark` would do."""
    for name in _marked(api, must_list):
        print(f"would unmark the node {name}")


def unmark(api: Api, must_list: bool) -> None:
    """Unmark every node, and say so. Unless it `must_list` them, a caller may lack that right."""
    writer, unmarked, failures = Writer(api, writes_per_second=1000), 0, list[str]()
    for _ in range(_ATTEMPTS):
        failures.clear()
        for name, protection in _marked(api, must_list).items():
            try:
                if writer.annotate_node(name, protection.version, protection.changes(False)):
                    unmarked += 1
                else:
                    failures.append(f"{name}: it keeps changing")
            except CaeiError as error:
                failures.append(f"{name}: {error}")
        if not failures:
            break
    if unmarked or must_list:
        print(f"Unmarked {counted(unmarked, 'node')}.")
    if failures:
        raise CaeiError(f"{len(failures)} still marked, such as the node {failures[0]}")


def _marked(api: Api, must_list: bool) -> dict[str, Protection]:
    try:
        nodes = (each.metadata for each in list_objects(api, NODES.path(), Object))
        return {meta.name: its for meta in nodes if (its := Protection.of(meta)).is_ours}
    except ApiError as error:
        if error.status == 403 and not must_list:
            return {}
        raise
