import pytest

from rsedge_runtime.device import contention, system
from rsedge_runtime.device.contention import ProcessorClock


@pytest.fixture
def clock(tmp_path, monkeypatch):
    """Reads a machine of eight cores, of which this process may use the first four."""
    monkeypatch.setattr(system, "ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2, 3})
    (tmp_path / "proc").mkdir()
    (group := tmp_path / "sys/fs/cgroup").mkdir(parents=True)

    def read(wall, own, idle, quota="max", used=0):
        ticks = [100 * (1 + idle)] * 4 + [100 * wall] * 4
        lines = [f"cpu{core} 5 0 5 {round(x)} 0 0 0 0" for core, x in enumerate(ticks)]
        (tmp_path / "proc/stat").write_text("\n".join(["cpu 1 1 1 1 1", *lines, "ctxt 3"]))
        (group / "cpu.max").write_text(f"{quota} 100000")
        (group / "cpu.stat").write_text(f"usage_usec {used * 10**6}\nuser_usec 1")
        with monkeypatch.context() as patch:
            patch.setattr(contention.time, "monotonic", lambda: wall)
            patch.setattr(contention.time, "process_time", lambda: own)
            return ProcessorClock.now()

    return read


@pytest.mark.parametrize(
    ("own", "idle", "threads", "share"),
    [
        (40, 0, 4, 1),
        (10, 7.5, 4, 1),
        (10, 0, 4, 0.25),
        (10, 0, 1, 1),
        (3, 0, 1, 0.3),
        (40, 0, 9, 1),
    ],
)
def test_the_share_is_what_it_used_and_what_lay_idle(clock, own, idle, threads, share):
    start = clock(0, 0, 0)
    assert clock(10, own, idle).share_since(start, threads) == pytest.approx(share, abs=0.002)


@pytest.mark.parametrize(("own", "used", "share"), [(15, 15, 1), (5, 15, 1 / 3)])
def test_in_a_container_it_is_what_the_others_left_of_the_quota(clock, own, used, share):
    start = clock(0, 0, 0, quota=150_000)
    assert clock(10, own, 6, 150_000, used).share_since(start, 2) == pytest.approx(share)
