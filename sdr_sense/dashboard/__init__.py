"""The live page and the Prometheus metrics. Only subscribes, and imports no numeric library."""
