"""A real-time spectrum sensor that publishes idle channels over ZeroMQ.

The names in ``__all__`` are the whole public Python interface. Modules whose names start with an underscore are
private. Names load on first use, so that a subscriber imports none of the numeric libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sdr_sense._controller import Controller, Outcome
    from sdr_sense._errors import InputError
    from sdr_sense.model._problem import Problem
    from sdr_sense.stream._async_subscriber import AsyncSubscriber
    from sdr_sense.stream._messages import Decision
    from sdr_sense.stream._subscriber import Subscriber

__version__ = "0.1.0"
__all__ = ["AsyncSubscriber", "Controller", "Decision", "InputError", "Outcome", "Problem", "Subscriber"]

_HOMES = {
    "AsyncSubscriber": "stream._async_subscriber",
    "Controller": "_controller",
    "Decision": "stream._messages",
    "InputError": "_errors",
    "Outcome": "_controller",
    "Problem": "model._problem",
    "Subscriber": "stream._subscriber",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdr_sense' has no attribute {name!r}")
    return getattr(import_module(f"sdr_sense.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
