"""Commands and views. Private."""
