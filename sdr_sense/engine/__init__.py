"""The real-time loop, its controller, the gate and the sinks."""
