import io
import pickle
import struct
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from rsedge.models.weights import read_file
from rsedge_export.model_files import budgets
from rsedge_export.model_files.budgets import OverLimitError
from rsedge_export.sources.checkpoints.weights import Weights, read_checkpoint
from rsedge_runtime import RsedgeError
from tests.fuzzing import accepted

HUGE = 1_500_000_000


def saved(content, **options):
    torch.save(content, file := io.BytesIO(), **options)
    return file.getvalue()


def with_pickle(archive, change):
    with (
        zipfile.ZipFile(io.BytesIO(archive)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(".pkl") else old.read(name))
    return file.getvalue()


def counted(old, count=1):
    """A change that makes the number `old` huge."""
    return lambda x: x.replace(b"K" + bytes([old]), b"J" + struct.pack("<i", HUGE), count)


def of_length(opcode):
    return with_pickle(saved({}), lambda _: b"\x80\x05" + opcode + struct.pack("<Q", HUGE) + b".")


def compressed_zeros():
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        new.writestr("w/data.pkl", b"")
        new.writestr("w/data/0", bytes(2 * 10**6))
    return file.getvalue()


OVER_A_LIMIT = {
    "a bytearray": lambda: of_length(pickle.BYTEARRAY8),
    "a frame": lambda: of_length(pickle.FRAME),
    "an old storage": lambda: counted(77)(
        saved({"w": torch.ones(77)}, _use_new_zipfile_serialization=False)
    ),
    "a view": lambda: with_pickle(saved({"w": torch.ones(99)[:77]}), counted(77)),
    "a repeated value": lambda: saved({"w": torch.ones(1).expand(HUGE)}),
    "a doubled tuple": lambda: with_pickle(
        saved({}), lambda _: b"\x80\x02}N" + b"2\x86" * 60 + b"Ns."
    ),
    "compressed zeros": compressed_zeros,
}


@pytest.mark.parametrize("read", [read_file, read_checkpoint])
@pytest.mark.parametrize("claim", OVER_A_LIMIT)
def test_a_small_file_cannot_claim_much_memory(tmp_path, monkeypatch, read, claim):
    monkeypatch.setattr(budgets, "_SPARE_BYTES", 10**6)
    (tmp_path / "w.pth").write_bytes(OVER_A_LIMIT[claim]())
    tracemalloc.start()
    try:
        with pytest.raises(OverLimitError, match=r"over the limit of \d"):
            read(tmp_path / "w.pth")
        assert tracemalloc.get_traced_memory()[1] < 5 * 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("MOST_PICKLE_STEPS", "w.pth"),
        ("MOST_FILE_BYTES", "w.pth"),
        ("MOST_HEADER_BYTES", "w.safetensors"),
    ],
)
def test_each_limit_is_named(tmp_path, monkeypatch, limit, name):
    monkeypatch.setattr(budgets, limit, 20)
    torch.save({"w": torch.ones(1)}, tmp_path / "w.pth")
    (tmp_path / "w.safetensors").write_bytes(struct.pack("<Q", 30) + b"{}".ljust(30))
    with pytest.raises(OverLimitError, match="limit of 20 "):
        read_file(tmp_path / name)


def test_a_list_that_holds_itself_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("rsedge_export.sources.checkpoints.weights._MOST_ENTRIES", 1000)
    (loop := []).extend([loop, loop])
    torch.save({"a.b.c": loop}, path := tmp_path / "w.pth")
    with pytest.raises(OverLimitError, match="limit of 1,000 entries"):
        Weights(path, read_checkpoint(path))


def test_another_frameworks_file_is_not_called_damaged(tmp_path):
    (tmp_path / "model.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(9))
    with zipfile.ZipFile(tmp_path / "model.keras", "w") as archive:
        archive.writestr("config.json", "{}")
    for name in ("model.h5", "model.keras"):
        with pytest.raises(RsedgeError, match=f"{name} is not a PyTorch checkpoint"):
            read_checkpoint(tmp_path / name)


def test_a_damaged_checkpoint_is_refused_or_else_gives_small_tensors(tmp_path):
    whole = saved({"net": torch.nn.Linear(2, 2), "data": Path("a"), "best": np.float32(1)})

    def parse(content):
        (path := tmp_path / "w.pth").write_bytes(with_pickle(whole, lambda _: content))
        return Weights(path, read_checkpoint(path)).tensors

    found = accepted(zipfile.ZipFile(io.BytesIO(whole)).read("archive/data.pkl"), parse, count=300)
    assert 10 < len(found) < 200
    assert all(sum(x.numel() for x in tensors.values()) <= 12 for tensors in found)
