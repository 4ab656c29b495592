"""Listening to a band, describing it, and recommending settings for it."""
