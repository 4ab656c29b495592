"""Planners and beliefs: no radios, no I/O."""
