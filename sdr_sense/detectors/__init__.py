"""Telling signals from noise."""
