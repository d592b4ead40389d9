"""Let a held job go on."""

import argparse

from caei.cli.controls import switches

configure = switches.add_flags


def execute(options: argparse.Namespace) -> int:
    return switches.clear(switches.HOLD, options)
