"""How many cores this process may use."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import system


@dataclass(frozen=True)
class Quota:
    """The processor time that a control group may use."""

    group: Path
    cores: float

    def used_seconds(self) -> float:
        """By all the processes in the group."""
        if found := re.search(r"usage_usec (\d+)", _read(f"sys/fs/cgroup/{self.group}/cpu.stat")):
            return int(found[1]) / 1e6
        return int(_read(f"sys/fs/cgroup/cpuacct/{self.group}/cpuacct.usage") or 0) / 1e9


def usable_cores() -> int:
    """The cores that this process may run on, or as many as its container's quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(math.ceil(quota.cores) for quota in quotas())])


def quotas() -> Iterator[Quota]:
    """Those of this process's control group, and of the groups around it."""
    groups = re.findall(r"^\d+:(?:|(?:.*,)?cpu(?:,.*)?):/(.*)$", _read("proc/self/cgroup"), re.M)
    for group in (place for own in map(Path, [*groups, ""]) for place in (own, *own.parents)):
        old = (_read(f"sys/fs/cgroup/cpu/{group}/cpu.cfs_{x}_us") for x in ("quota", "period"))
        for text in (_read(f"sys/fs/cgroup/{group}/cpu.max"), " ".join(old)):
            if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):
                yield Quota(group, int(found[1]) / int(found[2]))


def _read(path: str) -> str:
    return system.read_file(system.ROOT / path) or ""
