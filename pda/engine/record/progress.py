"""How far a run has come. With its ensemble and memory, this is all that a checkpoint holds."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pda.engine.forecast import Failure
from pda.io.clock import Clock

log = logging.getLogger("pda")
_FAILURES_KEPT, _FAILURES_SHOWN = 1000, 20


@dataclass
class Progress:
    time: float
    last_analysis: float
    cycles: int = 0
    calibrations: int = 0
    calibration: dict[str, Any] = field(default_factory=dict)
    failed_members: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def add_warnings(
        self, warnings: Mapping[str, str], time: float, clock: Clock, speaks: bool, when: str = ""
    ) -> None:
        """A topic is logged the first time, and counted after that. ``when`` stands for the time in the log."""
        for topic, message in warnings.items():
            if topic not in self.warnings and speaks:
                log.warning(f"{when or f'at {_moment(time, clock)}'}: {message}")
            self.warnings.setdefault(topic, {"message": message, "time": time, "count": 0})["count"] += 1

    def add_failures(
        self, failures: Iterable[Failure], time: float, clock: Clock, speaks: bool, when: str = ""
    ) -> None:
        for failure in failures:
            self.failed_members += 1
            if len(self.failures) < _FAILURES_KEPT:
                self.failures.append({"time": time, "member": failure.member, "cause": failure.cause[:2000]})
            if self.failed_members <= _FAILURES_SHOWN and speaks:
                more = "\nFurther failures are listed in summary.json." * (self.failed_members == _FAILURES_SHOWN)
                what = f"member {failure.member} failed {when or f'before {_moment(time, clock)}'}"
                log.warning(f"{what}, and is replaced: {failure.cause}{more}")


def _moment(time: float, clock: Clock) -> str:
    return "the time " * (clock.origin is None) + clock.in_words(time)
