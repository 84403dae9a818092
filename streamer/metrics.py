"""Prometheus metrics. Labels hold only names from the configuration and fixed words."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from streamer.config import Config
from streamer.engine.tally import Tally


class Metrics:
    def __init__(self, config: Config) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector("streamer", registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "streamer", registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, "streamer", registry=registry)

        def seconds(name: str, text: str) -> Histogram:
            return Histogram(name, text, (), "streamer", unit="seconds", registry=registry)

        self.events = counter("events", "Records taken in.", "source")
        self.rejected = counter("rejected", "Records refused.", "source", "reason")
        self.late = counter("late_events", "Events added after later ones.", "model")
        self.strays = counter(
            "stray_times", "Lone jumps ahead, counted at the feed's time.", "model"
        )
        self.published = counter("predictions_published", "Predictions written.", "model")
        self.split_keys = counter(
            "split_keys", "Predictions of keys that two shards have.", "model"
        )
        self.refits = counter("refits", "Refits, by how they ended.", "model", "outcome")
        self.reloads = counter(
            "reloads", "Times that shards were dropped to be read again.", "cause"
        )
        self.shards = gauge("shards", "Shards that this worker owns.")
        self.lag = gauge("lag_records", "Records not yet read.", "source")
        self.keys = gauge("keys", "Keys alive in this worker's shards.", "model")
        self.clock = gauge("clock_timestamp_seconds", "The event time reached.", "model")
        self.version = gauge("parameters_version", "The version of the parameters in use.", "model")
        self.commit_seconds = seconds("commit_duration", "Time to commit one shard of one model.")
        self.publish_seconds = seconds(
            "publish_duration", "Time to publish one shard of one model."
        )

        # A series that starts at zero lets `rate` see its first increase.
        for source in config.used_sources:
            self.events.labels(source)
        for model in config.models:
            for by_model in self.late, self.strays, self.published, self.split_keys:
                by_model.labels(model)
            for outcome in "published", "worse", "failed":
                self.refits.labels(model, outcome)

    def count(self, tally: Tally) -> None:
        by_name = (self.events, tally.taken), (self.late, tally.late), (self.strays, tally.strays)
        for metric, counts in by_name:
            for name, count in counts.items():
                metric.labels(name).inc(count)
        for labels, count in tally.rejected.items():
            self.rejected.labels(*labels).inc(count)
