"""Slot-model evaluation, rival detectors and the paper's figures. The sensor imports none of it."""
