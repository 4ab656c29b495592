"""Tone synthesis, fold, filter bank and noise floor. Private."""
