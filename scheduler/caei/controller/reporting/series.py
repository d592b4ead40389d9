"""Metrics with our prefix, in one registry."""

from collections.abc import Iterable, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Summary

Labels = tuple[str, ...]


class GaugeSet:
    """A labelled gauge that is set as a whole, so that no stale series lingers."""

    def __init__(self, gauge: Gauge) -> None:
        self._gauge = gauge
        self._shown: set[Labels] = set()

    def show(self, rows: Mapping[Labels, float]) -> None:
        for labels, value in rows.items():
            self._gauge.labels(*labels).set(value)
        for labels in self._shown - rows.keys():
            self._gauge.remove(*labels)
        self._shown = set(rows)


class Registry(CollectorRegistry):
    """Makes each kind of metric from a name, a description and labels."""

    def gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"caei_{name}", text, registry=self)

    def gauges(self, name: str, text: str, *labels: str) -> GaugeSet:
        return GaugeSet(Gauge(f"caei_{name}", text, labels, registry=self))

    def counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"caei_{name}", text, labels, registry=self)

    def summary(self, name: str, text: str, *labels: str) -> Summary:
        return Summary(f"caei_{name}", text, labels, registry=self)

    def histogram(self, name: str, text: str, buckets: Iterable[float]) -> Histogram:
        return Histogram(f"caei_{name}", text, buckets=tuple(buckets), registry=self)
