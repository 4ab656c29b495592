"""Estimating, storing and checking the effective sensing matrix."""
