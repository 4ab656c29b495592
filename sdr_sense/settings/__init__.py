"""Every setting, reading them, and units."""
