"""What `queue` and `why` share: kubectl's flags, and the words for a job and the controller."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from caei.cli.options import add_cluster_flags
from caei.kube.names import STATUS_MAP
from caei.quantity import format_duration

if TYPE_CHECKING:
    from caei.kube.inquiry import Inquiry, Standing


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="default: that of the context")
    parser.add_argument("-A", "--all-namespaces", action="store_true")
    parser.add_argument("-o", "--output", choices=["json"])
    parser.add_argument(
        "--status-config-map",
        default=STATUS_MAP,
        metavar="NAMESPACE/NAME",
        help="where the controller posts its prices (default: %(default)s)",
    )


def inquire(options: argparse.Namespace) -> tuple["Inquiry", str]:
    """The answers, and where they were looked for."""
    from caei.kube.api import Api
    from caei.kube.inquiry import Inquiry

    api = Api(options.kubeconfig, options.context)
    namespace = None if options.all_namespaces else options.namespace or api.namespace
    place = f"namespace {namespace}" if namespace else "any namespace"
    return Inquiry(api, namespace, options.status_config_map), place


def controller_state(inquiry: "Inquiry") -> dict[str, Any]:
    """`running` is None where there is no telling."""
    status = inquiry.status
    if inquiry.status_error:
        return {"running": None, "warning": f"No prices: {inquiry.status_error}."}
    if status is None:
        warning = "The controller is not running, or cannot post its status. No prices are known."
        return {"running": False, "warning": warning}
    if status.is_alive(time.time()):
        return {"running": True, "warning": None}
    ago = format_duration(time.time() - status.time)
    warning = f"The controller is not running: last seen {ago} ago. Nothing is being admitted."
    return {"running": False, "warning": warning}


def as_json(standing: "Standing") -> dict[str, Any]:
    return {
        "namespace": standing.pods[0].namespace,
        "name": standing.name,
        "pods": [pod.name for pod in standing.pods],
        "state": "admitted" if standing.is_admitted else "waiting",
        "reason": standing.reason,
        "message": standing.message,
        "cost": standing.cost,
        "costByResource": standing.costs,
        "created": standing.pods[0].created,
    }
