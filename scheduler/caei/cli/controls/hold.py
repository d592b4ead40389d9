"""Keep a waiting job from starting. It keeps its place in line."""

import argparse

from caei.cli.controls import switches

configure = switches.add_flags


def execute(options: argparse.Namespace) -> int:
    return switches.put(switches.HOLD, options)
