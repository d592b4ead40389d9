"""A month's use, from the controller's counters, and what it costs."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from caei.cli.bill.prometheus import Prometheus
from caei.errors import InputError
from caei.quantity import is_bytes

Rates = Mapping[tuple[str, str], float]  # by resource and model; an empty model is for the rest
_RATE = re.compile(
    r"\s*([\w./-]+)\s*(?:\[\s*([^][]+?)\s*\])?\s*=\s*([0-9]{0,12}\.?[0-9]{1,12})\s*", re.ASCII
)
_LABELS = ("tenant", "tenant_namespace", "resource", "model")


class Month(NamedTuple):
    """A month in UTC, or the part of it that has passed."""

    name: str
    start: float
    end: float

    @classmethod
    def named(cls, text: str | None, now: float) -> "Month":
        """
        >>> Month.named("2024-02", math.inf).end - Month.named("2024-02", math.inf).start
        2505600.0
        """
        text = text or f"{datetime.fromtimestamp(now, UTC):%Y-%m}"
        if not (match := re.fullmatch(r"(2[0-9]{3})-(0?[1-9]|1[0-2])", text.strip())):
            raise InputError(f"{text[:40]!r} is not a month such as 2027-01")
        year, month = map(int, match.groups())
        start = datetime(year, month, 1, tzinfo=UTC).timestamp()
        end = datetime(year + month // 12, month % 12 + 1, 1, tzinfo=UTC).timestamp()
        if start + 1 > now:
            raise InputError(f"the month {text} has not begun")
        return cls(f"{year}-{month:02}", start, min(end, now // 1))


class Charge(NamedTuple):
    """One namespace's use of one resource."""

    tenant: str
    namespace: str
    resource: str
    model: str
    hours: float  # of a core, a GiB or a device
    rate: float | None

    @property
    def unit(self) -> str:
        return "GiB" if is_bytes(self.resource) else "core" if self.resource == "cpu" else "device"

    @property
    def cost(self) -> float | None:
        return None if self.rate is None else self.hours * self.rate


class Bill(NamedTuple):
    """The charges, and how many seconds of the month they cover."""

    month: Month
    charges: list[Charge]
    counted: float

    @property
    def missing(self) -> float:
        """The seconds of the month that have no data."""
        return max(0.0, self.month.end - self.month.start - self.counted)


def read_rates(texts: Iterable[str]) -> Rates:
    """
    >>> read_rates(["cpu=0.03,nvidia.com/gpu[A100]=3"])
    {('cpu', ''): 0.03, ('nvidia.com/gpu', 'A100'): 3.0}
    """
    rates = {}
    for item in (item for text in texts for item in text.split(",")):
        if not (match := _RATE.fullmatch(item[:500])):
            raise InputError(
                f"{item[:60]!r} is not a rate such as nvidia.com/gpu=2.5 or nvidia.com/gpu[MODEL]=4"
            )
        if (key := (match[1], match[2] or "")) in rates:
            raise InputError(f"{item.partition('=')[0]} has two rates")
        rates[key] = float(match[3])
    return rates


def bill_of(server: Prometheus, month: Month, rates: Rates, selector: str) -> Bill:
    """`increase` adds up what each leader counted, across restarts and gaps between scrapes."""
    if re.search(rf"\b({'|'.join(_LABELS)})\s*[=!]", selector):
        raise InputError('--selector is for labels that Prometheus adds, such as cluster="a"')
    over = f"{{{selector.strip().strip('{}')}}}[{round(month.end - month.start)}s]"
    used = f"sum by ({', '.join(_LABELS)}) (increase(caei_namespace_resource_seconds_total{over}))"
    charges = []
    for series in server.query(used, month.end):
        tenant, namespace, good, model = (series.metric.get(label, "") for label in _LABELS)
        if 0 < (hours := series.value[1] / 3600 / (2**30 if is_bytes(good) else 1)) < math.inf:
            rate = rates.get((good, model), rates.get((good, "")))
            charges.append(Charge(tenant, namespace, good, model, hours, rate))
    counted = server.query(f"sum(increase(caei_billed_seconds_total{over}))", month.end)
    return Bill(month, sorted(charges), sum(series.value[1] for series in counted))
