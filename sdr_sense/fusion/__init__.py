"""Several sensors, one answer. Imports no numeric library."""
