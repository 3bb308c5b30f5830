"""A value that is reported several times a second, at any time between its reports."""

from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

import numpy as np

from ...camera import Points
from ..base import REACH

_MOST_KEPT = 4096  # reports, which is over a minute at 50 a second
_LEAST_SPAN = 0.05  # seconds; a rate of change from reports that are closer is mostly noise


@dataclass(frozen=True)
class _Report:
    time: float
    value: Points
    rate: Points | None


class Series:
    """Of several senders, it follows the first, until that falls silent.

    Args:
        lookahead: For how many seconds after the last report the value goes on changing.
    """

    def __init__(self, lookahead: float) -> None:
        self._lookahead = lookahead
        self._reports = deque[_Report](maxlen=_MOST_KEPT)
        self.sender: object = None

    def add(self, sender: object, time: float, value: Points, rate: Points | None = None) -> None:
        reports = self._reports
        if not np.isfinite(value).all():
            return
        if sender != self.sender:
            if reports and time - reports[-1].time <= REACH:
                return
            self.sender = sender
            reports.clear()
        while reports and reports[-1].time >= time:  # its clock has been corrected
            reports.pop()
        reports.append(_Report(time, value, rate))

    def at(self, time: float) -> Points | None:
        """None if no report is near enough."""
        reports = self._reports
        index = bisect_left(reports, time, key=lambda report: report.time)
        before = reports[index - 1] if index else None
        after = reports[index] if index < len(reports) else None
        if before and after and after.time - before.time <= 2 * REACH:
            return before.value + (time - before.time) * _slope(before, after, least_span=0)
        if before and time - before.time <= REACH:
            return self._carried(before, reports[index - 2] if index > 1 else None, time)
        if after and after.time - time <= _LEAST_SPAN:
            return after.value
        return None

    def _carried(self, report: _Report, earlier: _Report | None, time: float) -> Points:
        rate = report.rate
        if rate is None and earlier is not None and report.time - earlier.time <= 2 * REACH:
            rate = _slope(earlier, report, _LEAST_SPAN)
        if rate is None:
            return report.value
        return report.value + min(time - report.time, self._lookahead) * rate


def _slope(first: _Report, second: _Report, least_span: float) -> Points:
    return (second.value - first.value) / max(second.time - first.time, least_span)
