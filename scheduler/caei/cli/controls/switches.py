"""Setting and clearing a hold or a bump, under an admin's key or a user's."""

import argparse
import sys
from typing import TYPE_CHECKING, NamedTuple

from caei.cli.options import add_cluster_flags, add_status_flag
from caei.errors import CaeiError
from caei.kube import names
from caei.text import printable

if TYPE_CHECKING:
    from caei.cli.controls.targets import Target
    from caei.kube.client.api import Api


class Switch(NamedTuple):
    """A hold or a bump."""

    noun: str
    past: str
    users_key: str
    admins_key: str


HOLD = Switch("hold", "held", names.HOLD, names.ADMIN_HOLD)
BUMP = Switch("bump", "bumped", names.BUMP, names.ADMIN_BUMP)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="+", metavar="[KIND/]NAME", help="of a pod, a gang, a Job or another owner"
    )
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="default: that of the context")
    parser.add_argument("--as-user", action="store_true", help="do without an admin's rights")
    add_status_flag(parser)


def put(switch: Switch, options: argparse.Namespace) -> int:
    api, is_admin, found = _read(options)
    for target in (target for targets in found.values() for target in targets):
        target.set(api, {switch.admins_key if is_admin else switch.users_key: "true"})
        print(printable(f"{target} {switch.past}{' by an admin' * is_admin}"))
    for text, pods in _waits(api, options, found).items():
        if not pods:
            note = f"No pod of {text} waits now. This acts only on pods that come to queue"
            hint = (
                f"; a service's do so with {names.QUEUE_SERVICES}."
                if _is_service(found[text])
                else "."
            )
            print(printable(note + hint), file=sys.stderr)
    return 0


def clear(switch: Switch, options: argparse.Namespace) -> int:
    from caei.cli.controls.targets import replica_sets
    from caei.kube.objects.keys import is_on

    api, is_admin, found = _read(options)
    targets = [target for targets in found.values() for target in targets]
    for target in () if is_admin else targets:
        if is_on(target.meta.annotations.get(switch.admins_key)):
            raise CaeiError(f"an admin has {switch.past} {target}, so only an admin can undo that")
    for target in targets:
        present = target.meta.annotations | target.meta.labels
        keys = [switch.users_key, switch.admins_key]
        keys = [key for key in keys if is_on(present.get(key))]
        for each in (target, *replica_sets(api, target)) if keys else ():
            each.set(api, dict.fromkeys(keys))
        print(printable(f"{target} {'is no longer' if keys else 'was not itself'} {switch.past}"))
    for text, messages in _waits(api, options, found).items() if switch is HOLD else ():
        if held := next(filter(None, messages), ""):
            raise CaeiError(f"{text} still waits: {held}")
    return 0


def _is_service(targets: list["Target"]) -> bool:
    return any(target.resource.group == "apps" for target in targets)


def _read(options: argparse.Namespace) -> tuple["Api", bool, dict[str, list["Target"]]]:
    """The cluster, whether to act as an admin, and the objects of every name."""
    from caei.cli.controls.targets import targets_named
    from caei.cli.jobs.lookup import with_kinds
    from caei.kube.client.api import Api
    from caei.kube.client.rights import Right, missing_rights

    api = Api(options.kubeconfig, options.context)
    namespace, status_map = options.namespace or api.namespace, options.status_config_map
    found = {
        text: targets_named(api, namespace, text, status_map) for text in with_kinds(options.name)
    }
    bypass = Right("bypass", "admission", "caei.dev", namespace)  # as the chart's guard asks
    return api, not (options.as_user or missing_rights(api, [bypass])), found


def _waits(
    api: "Api", options: argparse.Namespace, found: dict[str, list["Target"]]
) -> dict[str, list[str]]:
    """By name, for each of its waiting pods: what holds that pod, or else nothing."""
    from caei.cli.jobs.lookup import pods_named
    from caei.cli.jobs.reader import JobReader
    from caei.kube.cache.owners import hold_on

    namespace, waits = options.namespace or api.namespace, {}
    reader = JobReader(api, namespace, options.status_config_map)
    for text in found:
        try:
            pods = [pod for pod in pods_named(reader, namespace, text) if pod.is_gated]
        except CaeiError:
            pods = []
        holds = (hold_on(pod, reader.owners.of(pod), names_the_pod=True) for pod in pods)
        waits[text] = [hold.message if hold else "" for hold in holds]
    return waits
