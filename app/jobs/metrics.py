"""Prometheus metrics. They are kept in Redis, so every API process reports the whole service."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from worker.catalog import offered
from worker.job import Status
from worker.store import Census

# The buckets end at these powers of two, in seconds: from 1/16 s to 18 hours.
_POWERS = range(-4, 17, 2)


@dataclass
class Metrics(Collector):
    census: Census
    workers: int

    def collect(self) -> Iterator[Metric]:
        census = self.census
        yield GaugeMetricFamily("recon_queue_depth", "Jobs that wait for a worker.", census.queued)
        yield GaugeMetricFamily(
            "recon_queue_age_seconds", "The longest current wait.", census.oldest
        )
        yield GaugeMetricFamily("recon_jobs_running", "Jobs that are running.", census.running)
        yield GaugeMetricFamily("recon_workers", "Worker processes that are warm.", self.workers)
        ended = CounterMetricFamily(
            "recon_jobs", "Jobs that have ended.", labels=["solver", "outcome"]
        )
        for solver in offered():
            for status in (status for status in Status if status.ended):
                ended.add_metric([solver, status], census.totals.get(f"ended:{solver}:{status}", 0))
        yield ended
        yield from self._by_key()
        yield self._histogram(
            "recon_job_wait_seconds", "From submission to the last start.", "waited"
        )
        yield self._histogram(
            "recon_job_duration_seconds", "From the last start to the end.", "ran"
        )

    def _by_key(self) -> Iterator[Metric]:
        counts, totals = self.census.by_owner, self.census.totals
        names = sorted({owner for owner, _ in counts})
        for name, description, status in (
            ("recon_key_queue_depth", "Waiting jobs, by the name of their key.", Status.QUEUED),
            ("recon_key_jobs_running", "Running jobs, by the name of their key.", Status.RUNNING),
        ):
            gauge = GaugeMetricFamily(name, description, labels=["key"])
            for owner in names:
                gauge.add_metric([owner], counts[owner, status])
            yield gauge
        description = "Jobs that have ended, by the name of their key."
        ended = CounterMetricFamily("recon_key_jobs", description, labels=["key", "outcome"])
        for owner, status in itertools.product(names, (s for s in Status if s.ended)):
            ended.add_metric([owner, status], totals.get(f"key:{owner}:{status}", 0))
        yield ended

    def _histogram(self, name: str, description: str, kind: str) -> Metric:
        family, totals = (
            HistogramMetricFamily(name, description, labels=["solver"]),
            self.census.totals,
        )
        for solver in offered():
            stem = f"{kind}:{solver}:"
            counts = {power: totals.get(f"{stem}{power}", 0) for power in range(-10, 32)}
            # Release c8b7d77 counts half a second to one second under this name.
            counts[0] += totals.get(f"{stem}-0", 0)
            buckets = [
                (str(2.0**top), sum(n for p, n in counts.items() if p <= top)) for top in _POWERS
            ]
            family.add_metric(
                [solver], [*buckets, ("+Inf", sum(counts.values()))], totals.get(f"{stem}sum", 0)
            )
        return family
