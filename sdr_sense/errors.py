"""Expected errors. The command line prints their message, never a traceback."""


class InputError(ValueError):
    """Bad settings or input. The command line exits with status 2."""


class RunError(RuntimeError):
    """A failure while running. The command line exits with status 1."""


class RadioFault(RunError):
    """A physical radio stopped working. Once a run has begun, the sensor reports this and reconnects."""


class Stopped(Exception):
    """The run was asked to stop, or its input ended, while it waited. This is no failure."""
