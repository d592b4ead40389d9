"""Text for people to read."""

from collections.abc import Sequence


def printable(text: object) -> str:
    """Users' text, unable to move the cursor or forge a line.

    >>> printable("a\\x1b[2Jb")
    'a\\\\x1b[2Jb'
    """
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(text))


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "pod"), counted(2000, "pod")
    ('1 pod', '2,000 pods')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some_of(names: Sequence[str]) -> str:
    """The first three names, and how many others there are.

    >>> some_of("abcde")
    'a, b, c and 2 more'
    """
    return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)
