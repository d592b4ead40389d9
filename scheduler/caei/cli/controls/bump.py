"""Put a job first among its user's jobs; or, for an admin, first of all."""

import argparse

from caei.cli.controls import switches


def configure(parser: argparse.ArgumentParser) -> None:
    switches.add_flags(parser)
    parser.add_argument("--undo", action="store_true", help="put it back in its old place")


def execute(options: argparse.Namespace) -> int:
    return (switches.clear if options.undo else switches.put)(switches.BUMP, options)
