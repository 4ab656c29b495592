"""From what an interval found to the message that says so."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
from msgspec.structs import replace

from sdr_sense.engine.controller import Outcome
from sdr_sense.engine.gate import Grant
from sdr_sense.jit import Bools
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.stream.messages import Decision, GroupTest, Withdrawal


@dataclass(frozen=True)
class Letterhead:
    """What all of a run's decisions share."""

    sensor_id: str
    run_id: str
    plan: ChannelPlan
    interval_s: float
    flags: frozenset[str]
    radar: bool
    mw_per_unit: list[float] | None
    """Each channel's input power for one unit of energy, if a calibration knows it."""

    @cached_property
    def _channel_fields(self) -> dict[str, Any]:
        plan = self.plan
        if plan.is_even:
            return {"version": 1, "first_center_hz": float(plan.centers_hz[0]), "channel_width_hz": plan.widest_hz}
        return {
            "version": 2,
            "centers_hz": tuple(plan.centers_hz.tolist()),
            "widths_hz": tuple(plan.widths_hz.tolist()),
        }

    def decision(
        self,
        seq: int,
        outcome: Outcome,
        grant: Grant,
        chances: tuple[list[float], list[float]],
        flags: set[str],
        vetoes: dict[str, list[int]],
        sensed_s: float,
        expires_unix_ns: int,
        truly_busy: Bools | None,
    ) -> Decision:
        return Decision(
            **self._channel_fields,
            sensor_id=self.sensor_id,
            run_id=self.run_id,
            seq=seq,
            start_s=seq * self.interval_s,
            sensed_s=sensed_s,
            end_s=(seq + 1) * self.interval_s,
            expires_unix_ns=expires_unix_ns,
            states=grant.states,
            idle=grant.idle,
            act=grant.targets if self.radar else None,
            truly_busy=None if truly_busy is None else np.flatnonzero(truly_busy).tolist(),
            names=self.plan.names,
            vetoes=vetoes,
            p_idle=chances[0],
            p_clear=chances[1],
            tests=_with_dbm(outcome.tests, self.mw_per_unit) if self.mw_per_unit else outcome.tests,
            flags=sorted(flags | self.flags),
        )

    def withdrawal(self, decision: Decision, channels: list[int], at_s: float, reason: str) -> Withdrawal:
        return Withdrawal(
            version=1,
            sensor_id=self.sensor_id,
            run_id=self.run_id,
            seq=decision.seq,
            channels=channels,
            at_s=max(at_s, decision.sensed_s),
            unix_ns=time.time_ns(),
            reason=reason,
        )


def _with_dbm(tests: list[GroupTest], mw_per_unit: list[float]) -> list[GroupTest]:
    powers_mw = (test.energy * fmean(mw_per_unit[channel] for channel in test.channels) for test in tests)
    return [replace(test, power_dbm=round(10 * math.log10(mw), 2)) for test, mw in zip(tests, powers_mw, strict=True)]
