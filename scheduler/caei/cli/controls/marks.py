"""Setting and clearing a hold or a bump, under an admin's key or a user's."""

import argparse
import sys
from typing import TYPE_CHECKING, NamedTuple

from caei.cli.options import add_cluster_flags, add_status_flag
from caei.cli.output import printable
from caei.errors import CaeiError
from caei.kube import names

if TYPE_CHECKING:
    from caei.cli.controls.targets import Target
    from caei.kube.client.api import Api


class Mark(NamedTuple):
    """A hold or a bump."""

    noun: str
    past: str
    users_key: str
    admins_key: str


HOLD = Mark("hold", "held", names.HOLD, names.ADMIN_HOLD)
BUMP = Mark("bump", "bumped", names.BUMP, names.ADMIN_BUMP)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="+", metavar="[KIND/]NAME", help="of a pod, a gang, a Job or another owner"
    )
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="default: that of the context")
    parser.add_argument("--as-user", action="store_true", help="do without an admin's rights")
    add_status_flag(parser)


def put(mark: Mark, options: argparse.Namespace) -> int:
    api, is_admin, found = _read(options)
    for target in (target for targets in found.values() for target in targets):
        target.set(api, {mark.admins_key if is_admin else mark.users_key: "true"})
        print(printable(f"{target} {mark.past}{' by an admin' * is_admin}"))
    for text, pods in _waits(api, options, found).items():
        if not pods:
            print(printable(f"No pod of {text} waits now. Pods that run go on."), file=sys.stderr)
    return 0


def clear(mark: Mark, options: argparse.Namespace) -> int:
    from caei.kube.objects.keys import is_on

    api, is_admin, found = _read(options)
    targets = [target for targets in found.values() for target in targets]
    for target in () if is_admin else targets:
        if is_on(target.meta.annotations.get(mark.admins_key)):
            raise CaeiError(f"an admin has {mark.past} {target}, so only an admin can undo that")
    for target in targets:
        keys = [mark.users_key, *[mark.admins_key] * is_admin]
        if keys := [key for key in keys if key in target.meta.annotations | target.meta.labels]:
            target.set(api, dict.fromkeys(keys))
        print(printable(f"{target} {'is no longer' if keys else 'was not itself'} {mark.past}"))
    for text, messages in _waits(api, options, found).items() if mark is HOLD else ():
        if held := next(filter(None, messages), ""):
            raise CaeiError(f"{text} still waits: {held}")
    return 0


def _read(options: argparse.Namespace) -> tuple["Api", bool, dict[str, list["Target"]]]:
    """The cluster, whether to act as an admin, and the objects of every name."""
    from caei.cli.controls.targets import targets_named, with_kinds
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
