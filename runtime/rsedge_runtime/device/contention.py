"""How much of the processor other work has left to this process."""

import os
import time
from dataclasses import dataclass

from . import system
from .cores import quotas, usable_cores


@dataclass(frozen=True)
class ProcessorClock:
    """Times in seconds, of which only the differences mean anything."""

    wall: float
    own: float
    idle: tuple[float, ...]  # of each core that this process may run on
    groups: tuple[tuple[float, float], ...]  # each control group's quota in cores, and its usage

    @classmethod
    def now(cls) -> "ProcessorClock":
        return cls(
            wall=time.monotonic(),
            own=time.process_time(),
            idle=_idle_seconds(),
            groups=tuple((quota.cores, quota.used_seconds()) for quota in quotas()),
        )

    def share_since(self, start: "ProcessorClock", threads: int) -> float | None:
        """The share of `threads` cores that it used or could have used. None off Linux."""
        wall = self.wall - start.wall
        own = self.own - start.own
        if not self.idle or len(self.idle) != len(start.idle) or wall <= 0:
            return None
        wanted = min(threads, usable_cores())
        rounding = wanted / os.sysconf("SC_CLK_TCK")  # the kernel reports whole ticks
        shares = [(own + sum(self.idle) - sum(start.idle) + rounding) / (wanted * wall)]
        for (cores, used), (_, used_before) in zip(self.groups, start.groups, strict=False):
            by_others = max(used - used_before - own, 0)
            shares.append((cores * wall - by_others) / (min(wanted, cores) * wall))
        return max(min(1.0, *shares), 0.0)


def _idle_seconds() -> tuple[float, ...]:
    lines = (system.read_file(system.ROOT / "proc/stat") or "").splitlines()
    if not lines or not hasattr(os, "sched_getaffinity"):
        return ()
    ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = [row for row in map(str.split, lines) if row and row[0] in ours]
    # The fourth and fifth numbers: idle, and idle while waiting for a disk.
    idle = tuple((int(row[4]) + int(row[5])) / os.sysconf("SC_CLK_TCK") for row in rows)
    return idle if any(idle) else ()  # some sandboxes give only zeros
