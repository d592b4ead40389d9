"""Failures that a person can act on. The command line prints them without a traceback."""


class CaeiError(Exception):
    """The base of every error that caei raises on purpose."""


class InputError(CaeiError, ValueError):
    """A file, value or argument is wrong; the message names the place and the cause."""


class SolverError(CaeiError):
    """A numerical solver gave no answer that can be trusted."""
