"""The real-time loop, its controller, the state machine of grants, and the sinks."""
