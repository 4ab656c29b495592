"""The planning problem and the statistics of a test."""
