"""The simulated radio. Private."""
