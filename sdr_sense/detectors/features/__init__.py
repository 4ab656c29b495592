"""Feature detectors, which know a signal by its structure and so need no noise reference."""
