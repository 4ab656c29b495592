"""Benchmarks. They need Linux, and two cores with nothing else to do."""
