"""Signal-processing kernels, each beside a plain reference."""
