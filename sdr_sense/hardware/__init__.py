"""The Radio interface and its implementations. Private."""
