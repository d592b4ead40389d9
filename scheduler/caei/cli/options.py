"""Flags that several commands share."""

import argparse
import signal
import threading
from pathlib import Path

from caei.errors import InputError
from caei.kube.names import STATUS_MAP
from caei.quantity import parse_duration

DEFAULT_ADDRESS = ("127.0.0.1", 9402)


def add_status_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--status-config-map",
        default=STATUS_MAP,
        metavar="NAMESPACE/NAME",
        help="where the controller posts its status (default: %(default)s)",
    )


def add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--kubeconfig",
        type=Path,
        metavar="FILE",
        help="default: $KUBECONFIG, ~/.kube/config, then the pod's service account",
    )
    parser.add_argument("--context", metavar="NAME", help="the kubeconfig context to use")


def add_metrics_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metrics-address",
        type=address,
        default=DEFAULT_ADDRESS,
        metavar="HOST:PORT",
        help="where to serve /metrics (default: {}:{})".format(*DEFAULT_ADDRESS),
    )


def address(text: str) -> tuple[str, int]:
    host, colon, port = text.rpartition(":")
    if not (colon and port.isdecimal() and int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:9402")
    return host.strip("[]"), int(port)


def seconds(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def stop_signal() -> threading.Event:
    """An event that SIGTERM or SIGINT sets."""
    stop = threading.Event()
    for each in (signal.SIGTERM, signal.SIGINT):
        # A handler may interrupt `stop.wait()` while it holds the lock that `stop.set()` needs.
        signal.signal(each, lambda *_: threading.Thread(target=stop.set).start())
    return stop
