"""Front ends, which turn groups of channels into energies."""
