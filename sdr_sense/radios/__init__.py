"""The Radio interface and its implementations."""
