"""Watch the market run a simulated cluster. Needs no Kubernetes."""

import argparse

from caei.cli.options import DEFAULT_ADDRESS, add_metrics_flag


def configure(parser: argparse.ArgumentParser) -> None:
    add_metrics_flag(parser)
    parser.add_argument("--seed", type=int, default=0, help="chooses the workload (default: 0)")
    parser.add_argument("--fast", action="store_true", help="do not slow down for watching")


def execute(options: argparse.Namespace) -> int:
    from caei.cli.demo.run import run_demo

    address = options.metrics_address
    # A busy default port is no reason to fail a demo; a port that was asked for is.
    addresses = [address, (address[0], 0)] if address is DEFAULT_ADDRESS else [address]
    run_demo(options.seed, addresses, seconds=0 if options.fast else 15)
    return 0
