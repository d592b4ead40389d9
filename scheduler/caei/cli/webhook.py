"""Gate new pods, on clusters too old for a MutatingAdmissionPolicy. The chart runs this."""

import argparse
from pathlib import Path

from caei.cli.options import address, stop_signal


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--address",
        type=address,
        default=("127.0.0.1", 9443),
        metavar="HOST:PORT",
        help="default: 127.0.0.1:9443",
    )
    parser.add_argument(
        "--certificates", type=Path, required=True, metavar="DIR", help="holds tls.crt and tls.key"
    )


def execute(options: argparse.Namespace) -> int:
    stop = stop_signal()

    from caei.controller.servers.webhook import serving_webhook

    with serving_webhook(options.address, options.certificates) as url:
        print(f"Serving on {url}", flush=True)
        stop.wait()
    return 0
