"""Let a held job go on."""

import argparse

from caei.cli.controls import marks

configure = marks.add_flags


def execute(options: argparse.Namespace) -> int:
    return marks.clear(marks.HOLD, options)
