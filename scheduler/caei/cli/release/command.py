"""Ungate every waiting pod, and resume any Job that preemption left suspended."""

import argparse
import sys
from contextlib import suppress

from caei.cli.options import add_cluster_flags, seconds
from caei.errors import CaeiError
from caei.text import counted


def configure(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("-n", "--namespace", help="only the pods of this namespace")
    scope.add_argument(
        "-A",
        "--all-namespaces",
        action="store_true",
        help="the default; with this flag it does not ask",
    )
    scope.add_argument(
        "--only-nodes", action="store_true", help="only take caei's marks off the nodes"
    )
    parser.add_argument(
        "--until-quiet",
        type=seconds,
        default=0.0,
        metavar="SECONDS",
        help="go on until no gated pod has appeared for this long",
    )
    parser.add_argument(
        "--unless-installed",
        metavar="NAMESPACE/NAME",
        help="do nothing if this Deployment, the controller's, exists",
    )
    parser.add_argument("--dry-run", action="store_true", help="list the pods and change nothing")


def execute(options: argparse.Namespace) -> int:
    from caei.cli.release.nodes import list_marked, unmark
    from caei.cli.release.resume import resume_all, suspended_jobs
    from caei.cli.release.ungate import gated_pods, is_installed, release
    from caei.kube.client.api import Api

    api = Api(options.kubeconfig, options.context)
    if options.unless_installed and is_installed(api, options.unless_installed):
        print(f"Released nothing: the Deployment {options.unless_installed} exists.")
        return 0
    if options.dry_run and not options.namespace:
        list_marked(api, must_list=options.only_nodes)
    if options.only_nodes:
        if not options.dry_run:
            unmark(api, must_list=True)
        return 0
    if options.dry_run:
        for pod in gated_pods(api, options.namespace):
            print(f"would release {pod}")
        for job in suspended_jobs(api, options.namespace):
            print(f"would resume the {job.api.kind} {job}")
        return 0
    is_unasked = not (options.namespace or options.all_namespaces)
    if is_unasked and sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
        _confirm([pod.namespace for pod in gated_pods(api, None)])
    released, failures = release(api, options.namespace, options.until_quiet)
    resumed, unresumed = resume_all(api, options.namespace)
    if resumed:  # their new pods may have the gate
        more, failures = release(api, options.namespace, max(options.until_quiet, 2.0))
        released += more
        print(f"Resumed {counted(resumed, 'Job')}.")
    print(f"Released {counted(released, 'pod')}.")
    faults = [f"{len(unresumed)} Jobs are still suspended, such as {job}" for job in unresumed[:1]]
    faults += [f"{len(failures)} still gated, such as {pod}" for pod in list(failures.values())[:1]]
    try:
        if not options.namespace:
            unmark(api, must_list=False)
    except CaeiError as error:
        faults.append(str(error))
    if faults:
        raise CaeiError("; ".join(faults))
    return 0


def _confirm(namespaces: list[str]) -> None:
    """Ask before the whole cluster is released. There is a namespace for each waiting pod."""
    pods, places = len(namespaces), len(set(namespaces))
    what = f"{counted(pods, 'waiting pod')} in {counted(places, 'namespace')}"
    question = f"Release {what}, all at once and past the market? [y/N] "
    with suppress(EOFError):
        if not pods or input(question).strip().lower() in ("y", "yes"):
            return
    raise CaeiError("released nothing. Use -n for one namespace")
