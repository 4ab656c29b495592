"""A long record of each channel, in SQLite."""
