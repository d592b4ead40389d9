"""End a pause."""

import argparse

from caei.cli.controls import pauses

configure = pauses.add_flags


def execute(options: argparse.Namespace) -> int:
    return pauses.switch(options, is_paused=False)
