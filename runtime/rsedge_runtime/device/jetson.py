"""Which Jetson this is, if it is one."""

import re
import shutil
from dataclasses import dataclass

from . import system

_JETPACKS = {32: 4, 34: 5, 35: 5, 36: 6, 38: 7, 39: 7}  # by L4T release


@dataclass(frozen=True)
class Jetson:
    """A Jetson. What can't be read is None.

    Attributes:
        board: Its model.
        l4t: The release of Jetson Linux.
        jetpack: The major version of JetPack.
        power_mode: As nvpmodel names it.
    """

    board: str | None = None
    l4t: str | None = None
    jetpack: int | None = None
    power_mode: str | None = None


def detect_jetson() -> Jetson | None:
    # A container hides /proc/device-tree, but mostly has the release file.
    board = system.board()
    release = system.read_file(system.ROOT / "etc/nv_tegra_release")
    if release is None and "jetson" not in (board or "").lower():
        return None
    if found := re.search(r"R(\d+) \(release\), REVISION: ([\d.]+)", release or ""):
        l4t: str | None = f"{found[1]}.{found[2]}"
    else:
        package = _output("dpkg-query", "--show", "--showformat=${Version}", "nvidia-l4t-core")
        l4t = version[0] if (version := re.match(r"\d+\.[\d.]+", package)) else None
    mode = re.search(r"^NV Power Mode:\s*(.+)$", _output("nvpmodel", "-q"), re.MULTILINE)
    jetpack = _JETPACKS.get(int(l4t.partition(".")[0])) if l4t else None
    return Jetson(board, l4t, jetpack, mode[1].strip() if mode else None)


def _output(program: str, *arguments: str) -> str:
    import subprocess  # which would slow the start on every machine that is no Jetson

    if (path := shutil.which(program) or shutil.which(program, path="/usr/sbin")) is None:
        return ""
    try:
        command = [path, *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=5).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
