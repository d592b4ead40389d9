"""The command line. A command imports what is heavy only once it runs."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from caei.cli import run, simulate, solve, webhook
from caei.cli.bill import command as bill
from caei.cli.controls import bump, hold, pause, resume, unhold
from caei.cli.demo import command as demo
from caei.cli.jobs import calendar, queue, why
from caei.cli.release import command as release
from caei.cli.usage import command as usage
from caei.errors import CaeiError, InputError
from caei.text import printable

_COMMANDS = {
    "run": run,
    "queue": queue,
    "why": why,
    "calendar": calendar,
    "usage": usage,
    "hold": hold,
    "unhold": unhold,
    "bump": bump,
    "pause": pause,
    "resume": resume,
    "bill": bill,
    "release": release,
    "demo": demo,
    "simulate": simulate,
    "solve": solve,
    "webhook": webhook,
}
_FLAGS_WITH_VALUES = ("-n", "--namespace", "--context", "--kubeconfig")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"caei {version('caei-scheduler')}")
        parser.exit()


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="caei", description="Fair batch admission for Kubernetes, with no quotas to configure."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in _COMMANDS.items():
        command.configure(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        )
    options = parser.parse_args(_command_first(sys.argv[1:] if arguments is None else arguments))
    # The matrices are small: more threads only spin, and in a pod they eat its CPU limit.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale lacks is no failure
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(_COMMANDS[options.command].execute(options))
    except CaeiError as error:
        print(f"caei: {printable(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as with `| head`; without this, Python complains again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _command_first(words: Sequence[str]) -> list[str]:
    """kubectl takes its flags on either side of the command.

    >>> _command_first(["-n", "run", "-A", "queue", "-o", "json"])
    ['queue', '-n', 'run', '-A', '-o', 'json']
    """
    for position, word in enumerate(words):
        if word in _COMMANDS and (not position or words[position - 1] not in _FLAGS_WITH_VALUES):
            return [word, *words[:position], *words[position + 1 :]]
    return list(words)
