"""Slurm's ways of writing what a job was given: TRES, the older GRES, and counts such as 1K."""

import re
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

_AMOUNT = r"(?P<number>[0-9]{1,18}(?:\.[0-9]{1,9})?)(?P<prefix>[KMGTP]?)"
_TRES = re.compile(rf"(?P<name>cpu|mem|node|gres/gpu)(?::(?P<model>[^=]+))?={_AMOUNT}")
_NAMED = re.compile(r"(cpu|mem|node|gres/gpu)[:=]")
# Where a site's database lacks the name, sacct prints Slurm's number for `gpu` instead.
_GRES = re.compile(
    rf"(?:gres[:/])?(?:gpu|7696487)(?::(?P<model>[^:=]+))??(?:[:=]{_AMOUNT})?", re.IGNORECASE
)


class Allocation(NamedTuple):
    """Totals under Slurm's names (cpu, mem, node and gres/gpu), and the GPUs' model."""

    totals: dict[str, Fraction]
    model: str = ""  # empty if it had none, or several


def count(text: str) -> Fraction | None:
    """
    >>> count("1.50K"), count("many")
    (Fraction(1536, 1), None)
    """
    return _amount(match) if (match := re.fullmatch(_AMOUNT, text)) else None


def of_tres(text: str) -> Allocation | None:
    """None if it has an amount that is no number.

    >>> of_tres("billing=9,gres/gpu:a100=2,gres/gpu=2")
    Allocation(totals={'gres/gpu': Fraction(2, 1)}, model='a100')
    """
    amounts = defaultdict[str, dict[str, Fraction]](dict)  # by name, and then by model
    for item in filter(_NAMED.match, map(str.strip, text.split(","))):
        if not (match := _TRES.fullmatch(item)):
            return None
        unit = "M" if match["name"] == "mem" else ""
        amounts[match["name"]][match["model"] or ""] = _amount(match, unit)
    totals = {name: its.get("", sum(its.values(), Fraction())) for name, its in amounts.items()}
    return Allocation(totals, _only([model for model in amounts["gres/gpu"] if model]))


def of_gres(text: str) -> Allocation:
    """The GPUs in a list of generic resources.

    >>> of_gres("mic:1,gpu:k80:4(IDX:0,2-4)")
    Allocation(totals={'gres/gpu': Fraction(4, 1)}, model='k80')
    """
    items = re.sub(r"\([^()]*\)", "", text).split(",")
    gpus = [match for item in items if (match := _GRES.fullmatch(item.strip()))]
    total = Fraction(sum(_amount(each) if each["number"] else 1 for each in gpus))
    return Allocation({"gres/gpu": total} if total else {}, _only([m["model"] or "" for m in gpus]))


def _amount(match: re.Match[str], unit: str = "") -> Fraction:
    power = " KMGTP".index(match["prefix"] or unit or " ")
    return Fraction(match["number"]) * (1 << 10 * power)


def _only(models: list[str]) -> str:
    return models[0].casefold() if len(set(models)) == 1 else ""
