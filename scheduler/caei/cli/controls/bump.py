"""Put a job first among its user's jobs; or, for an admin, first of all."""

import argparse

from caei.cli.controls import marks


def configure(parser: argparse.ArgumentParser) -> None:
    marks.add_flags(parser)
    parser.add_argument("--undo", action="store_true", help="put it back in its old place")


def execute(options: argparse.Namespace) -> int:
    return (marks.clear if options.undo else marks.put)(marks.BUMP, options)
