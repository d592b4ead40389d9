"""Admit no more jobs in a namespace, or in the whole cluster. Running jobs go on."""

import argparse

from caei.cli.controls import pauses

configure = pauses.add_flags


def execute(options: argparse.Namespace) -> int:
    return pauses.switch(options, is_paused=True)
