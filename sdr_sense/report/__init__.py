"""Occupancy tables, plots and SigMF annotations from a log of decisions."""
