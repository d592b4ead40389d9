"""Keep a waiting job from starting. It keeps its place in line."""

import argparse

from caei.cli.controls import marks

configure = marks.add_flags


def execute(options: argparse.Namespace) -> int:
    return marks.put(marks.HOLD, options)
