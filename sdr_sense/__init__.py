"""A real-time spectrum sensor that publishes idle channels over ZeroMQ.

The names in ``__all__`` are the whole public Python interface. Everything else may move. Names load on
first use, so that a subscriber imports none of the numeric libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sdr_sense.engine.controller import Controller, Outcome
    from sdr_sense.engine.inline import InlineSensor
    from sdr_sense.engine.sensor import Sensor
    from sdr_sense.errors import InputError
    from sdr_sense.model.problem import Problem
    from sdr_sense.stream.async_subscriber import AsyncSubscriber
    from sdr_sense.stream.messages import Decision, Grant, Withdrawal
    from sdr_sense.stream.subscriber import Subscriber

__version__ = "0.1.0"
__all__ = [
    "AsyncSubscriber",
    "Controller",
    "Decision",
    "Grant",
    "InlineSensor",
    "InputError",
    "Outcome",
    "Problem",
    "Sensor",
    "Subscriber",
    "Withdrawal",
]

_HOMES = {
    "AsyncSubscriber": "stream.async_subscriber",
    "Controller": "engine.controller",
    "Decision": "stream.messages",
    "Grant": "stream.messages",
    "InlineSensor": "engine.inline",
    "InputError": "errors",
    "Outcome": "engine.controller",
    "Problem": "model.problem",
    "Sensor": "engine.sensor",
    "Subscriber": "stream.subscriber",
    "Withdrawal": "stream.messages",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdr_sense' has no attribute {name!r}")
    return getattr(import_module(f"sdr_sense.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
