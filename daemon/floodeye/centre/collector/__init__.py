"""From the broker into the store. See docs/centre-storage.md."""

from floodeye.centre.collector.collector import Collector

__all__ = ["Collector"]
