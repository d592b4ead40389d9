"""Setting and clearing `caei.dev/paused`: on a namespace, or on the state ConfigMap for all."""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from caei.cli.options import add_cluster_flags, add_status_flag
from caei.errors import CaeiError
from caei.kube import names

if TYPE_CHECKING:
    from caei.kube.client.api import Api


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("-n", "--namespace", help="default: that of the context")
    which.add_argument("-A", "--all-namespaces", action="store_true", help="the whole cluster")
    parser.add_argument(
        "--state-config-map",
        metavar="NAMESPACE/NAME",
        help="where the cluster's pause is (default: where the controller's status says)",
    )
    add_status_flag(parser)


def switch(options: argparse.Namespace, is_paused: bool) -> int:
    from caei.cli.controls.targets import fetch
    from caei.kube.client.api import Api, ApiError
    from caei.kube.client.resources import CONFIG_MAPS, NAMESPACES, PODS

    api, value = Api(options.kubeconfig, options.context), "true" if is_paused else None
    if options.all_namespaces:
        what, (namespace, _, name) = "cluster", _state_map(api, options).partition("/")
        if target := fetch(api, CONFIG_MAPS, namespace, name):
            target.set(api, {names.PAUSED: value})
        elif is_paused:
            metadata = {"name": name, "annotations": {names.PAUSED: value}}
            api.request("POST", CONFIG_MAPS.path(namespace), {"metadata": metadata})
    else:
        PODS.path(name := options.namespace or api.namespace)  # refuses what is no name
        if not (target := fetch(api, NAMESPACES, None, name)):
            raise CaeiError(f"there is no namespace {name!r}")
        what = f"namespace/{name}"
        if is_paused and target.meta.labels.get(names.MANAGED) != "true":
            print(
                f"caei does not manage {name}, so only pods with the gate pause.", file=sys.stderr
            )
        target.set(api, {names.PAUSED: value})
    print(f"{what} {'paused' if is_paused else 'resumed'}")
    with suppress(ApiError):
        for note in () if is_paused else _still_paused(api, options):
            print(note, file=sys.stderr)
    return 0


def _state_map(api: "Api", options: argparse.Namespace) -> str:
    """It is never guessed: a pause that no controller reads would only seem to work."""
    from caei.kube.objects.status import Status, read_status

    status = read_status(api, options.status_config_map) or Status()
    place = options.state_config_map or status.state_config_map
    if status.is_alive(time.time()) and status.state_config_map not in ("", place):
        raise CaeiError(f"the controller reads {status.state_config_map}, and not {place}")
    if not str(place).partition("/")[2]:
        raise CaeiError(
            f"no controller has named its stateConfigMap in {options.status_config_map}; "
            "give --state-config-map NAMESPACE/NAME"
        )
    return str(place)


def _still_paused(api: "Api", options: argparse.Namespace) -> Iterator[str]:
    from caei.kube.client.lists import readable_objects
    from caei.kube.client.resources import NAMESPACES, Object
    from caei.kube.objects.namespaces import namespace_record
    from caei.kube.objects.status import read_status

    if options.all_namespaces:
        listed = (
            namespace_record(n.metadata) for n in readable_objects(api, NAMESPACES.path(), Object)
        )
        if paused := [each.name for each in listed if each.is_paused]:
            yield f"These namespaces have a pause of their own: {', '.join(paused)}."
    elif (status := read_status(api, options.status_config_map)) and status.paused:
        yield "The whole cluster is paused too. `caei resume -A` ends that."
