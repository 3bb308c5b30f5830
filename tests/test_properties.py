import csv
import gzip
import io
import itertools
import json
import lzma
import math
import tarfile
import unicodedata
import zipfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rsedge_export.calibration.exit_thresholds import operating_points
from rsedge_export.description.metadata import read_metadata
from rsedge_export.sources import open_source
from rsedge_export.sources.base import ModelRequest
from rsedge_export.sources.checkpoints.weights import Weights, read_checkpoint
from rsedge_runtime import RsedgeError
from rsedge_runtime.bundle.manifest import Manifest, _digest
from rsedge_runtime.datasets import Scene, read_dataset, write_csv
from rsedge_runtime.inference.early_exit import Output, Policy
from rsedge_runtime.storage.records import NewerFormatError
from rsedge_runtime.tasks import TASKS
from tests.fuzzing import accepted
from tests.standins import write_images

seeded = settings(derandomize=True, deadline=None, database=None)
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.just(10**400),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def manifest(exit_bundle):
    return (exit_bundle / "manifest.json").read_text()


def test_a_changed_manifest_is_refused_or_else_well_formed(manifest):
    outcomes = Counter()

    @settings(seeded, max_examples=200)
    @given(st.data(), JSON, st.booleans())
    def check(data, value, is_signed):
        document = json.loads(manifest)
        checksum = document.pop("sha256")
        holder, key = any_entry(data, document)
        assume(json.dumps(holder[key]) != json.dumps(value))
        holder[key] = value
        document["sha256"] = _digest(document) if is_signed else checksum
        try:
            found = Manifest.from_json(json.dumps(document))
        except (NewerFormatError, ValueError):
            outcomes["refused"] += 1
            return
        outcomes["accepted"] += 1
        assert is_signed
        assert Manifest.from_json(found.to_json()) == found
        assert not any("/" in stored.file or stored.file.startswith(".") for stored in found.files)

    check()
    assert outcomes["accepted"] >= 3
    assert outcomes["refused"] > 100


def any_entry(data, holder):
    """A list or dictionary at any depth of a document, and one of its keys."""
    while True:
        keys = holder if isinstance(holder, dict) else range(len(holder))
        key = data.draw(st.sampled_from(list(keys)))
        has_entries = isinstance(holder[key], (dict, list)) and holder[key]
        if not has_entries or data.draw(st.integers(0, 3)) == 0:
            return holder, key
        holder = holder[key]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("labels"), "=1,'a\".jpg", "b; é.jpg")


NAMES = st.text(
    st.sampled_from("=+-@'\",;| \t\\") | st.characters(categories=("L", "N", "P", "S")), min_size=1
)


@seeded
@given(
    st.lists(NAMES, min_size=2, max_size=2),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_class_name_is_inert_and_reads_back_however_the_file_is_saved(
    folder, names, encoding, ending
):
    names = [unicodedata.normalize("NFC", name).strip() for name in names]
    assume(all(names))
    scenes = tuple(map(Scene, sorted(folder.glob("*.jpg")), names))
    write_csv(table := folder / "labels.csv", scenes)
    text = table.read_text("utf-8")
    assert not any(
        cell.startswith(tuple("=+-@")) for row in csv.reader(text.split("\n")) for cell in row
    )
    table.write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_dataset(table).scenes == scenes


@seeded
@given(
    st.lists(st.integers(1, 100), min_size=2, max_size=6), st.integers(0, 2**32), st.integers(0, 32)
)
def test_thresholds_keep_their_budget_on_the_images_that_set_them(steps, seed, index):
    macs, logits = np.cumsum(steps), np.random.default_rng(seed).normal(0, 3, (len(steps), 500, 4))
    point = operating_points(logits, macs.tolist())[index]

    def stages():
        live = np.arange(500)
        for each in logits:
            live = live[(yield Output(each[live]))]

    answers = Policy(len(steps), point.thresholds).follow(stages(), started=0)
    exits = np.array(answers.exits) - 1
    assert np.mean(macs[exits]) / macs[-1] == pytest.approx(point.budget, abs=0.005)
    assert np.array_equal(answers.logits, logits[exits, np.arange(500)])


def test_a_damaged_checkpoint_is_refused_or_else_gives_tensors(tmp_path):
    content = {"net": torch.nn.Linear(2, 2), "data": Path("a"), "best": np.float32(1)}
    torch.save(content, whole := io.BytesIO())
    source, path = zipfile.ZipFile(whole), tmp_path / "w.pth"

    def count_values(pickled):
        with zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                target.writestr(name, pickled if name.endswith(".pkl") else source.read(name))
        tensors = Weights(path, read_checkpoint(path)).tensors
        return sum(tensor.numel() for tensor in tensors.values())

    found = accepted(source.read("archive/data.pkl"), count_values)
    assert 10 < len(found) < 100
    assert max(found) <= 12


@pytest.mark.parametrize("text", ["path,tags\nb.jpg,x;y z\n", "path,x,y z\nb.jpg,1,1\n"])
def test_a_damaged_table_of_tags_is_refused_or_else_has_known_classes(tmp_path, text):
    table = write_images(tmp_path, "b.jpg") / "t.csv"

    def read(content):
        table.write_bytes(content)
        return TASKS["multi-label"].read(table, ("x", "y z")).scenes

    found = accepted(text.encode(), read)
    assert 10 < len(found) < 150
    for (scene,) in found:
        assert set(scene.labels) <= {"x", "y z"}


@pytest.mark.parametrize("text", ["{0: 'a', 1: 'b'}", '["a", "b"]', "a,b"])
def test_damaged_names_in_metadata_are_none_or_else_text(text):
    def names(content):
        return read_metadata({"names": content.decode(errors="replace")}, "m.onnx").classes

    found = [each for each in accepted(text.encode(), names) if each is not None]
    assert 20 < len(found) < 200
    assert all(len(each) > 1 for each in found)
    assert all(isinstance(name, str) for each in found for name in each)


def test_a_damaged_timm_configuration_is_refused_or_else_well_formed(tmp_path):
    torch.save({"weight": torch.ones(1)}, tmp_path / "pytorch_model.bin")
    stated = {"input_size": [3, 32, 32], "mean": [0.5, 0.5, 0.5], "crop_pct": 0.875}
    stated |= {"architecture": "test_resnet", "interpolation": "bicubic", "model_args": {}}

    def facts(content):
        (tmp_path / "config.json").write_bytes(content)
        return open_source(ModelRequest(tmp_path)).metadata

    found = accepted(json.dumps(stated, indent=2).encode(), facts)
    assert 10 < len(found) < 150
    assert all(min(metadata.size) > 0 and metadata.crop > 0 for metadata in found)


@pytest.mark.parametrize("key", ["input_size", "mean", "crop_pct", "interpolation", "model_args"])
@pytest.mark.parametrize("value", [True, -1, 10**400, math.nan, "x", [[]], [0, 0, 0, 0], {"": []}])
def test_a_timm_configuration_with_a_value_of_another_kind_never_crashes(tmp_path, key, value):
    torch.save({"weight": torch.ones(1)}, tmp_path / "pytorch_model.bin")
    (tmp_path / "config.json").write_text(json.dumps({"architecture": "test_resnet", key: value}))
    try:
        metadata = open_source(ModelRequest(tmp_path)).metadata
    except RsedgeError as error:
        message = str(error)
    else:
        message = None
    if message is None:
        assert min(metadata.size) > 0
        assert metadata.crop > 0
    else:
        assert str(tmp_path) in message


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", ",File Name,class,split\n0,a.jpg,x,train\n1,b.jpg,y,test\n"),
        ("t.csv", "filename,x,y\na,1,0\nb,0,1\n"),
        ("t.txt", "x/a.jpg 0\ny/b.jpg 1\n"),
        (
            "t.jsonl",
            '{"file_name": "C:\\\\x\\\\a.jpg", "label": "x"}\n{"file_name": "b", "label": "y"}',
        ),
        ("t.json", '{"a.jpg": "x", "b.jpg": "y"}'),
    ],
)
def test_a_damaged_label_table_is_refused_or_else_lists_its_images(tmp_path, name, text):
    table = write_images(tmp_path, "x/a.jpg", "y/b.jpg") / name

    def read(content):
        table.write_bytes(content)
        return TASKS["single-label"].read(table, ("x", "y")).scenes

    found = accepted(text.encode(), read)
    assert 3 < len(found) < 150
    assert all(found)
    assert all(scene.path.is_file() and scene.label for scenes in found for scene in scenes)


@pytest.mark.parametrize("compress", [bytes, partial(gzip.compress, mtime=0), lzma.compress])
def test_a_damaged_tar_is_refused_or_else_has_all_its_images(tmp_path, compress):
    folder, whole = write_images(tmp_path / "packed", "x/a.jpg", "y/b.jpg"), io.BytesIO()
    with tarfile.open(fileobj=whole, mode="w") as archive:
        for name in ("x/a.jpg", "y/b.jpg"):
            picture, entry = (folder / name).read_bytes(), tarfile.TarInfo(f"scenes/{name}")
            entry.size = len(picture)
            archive.addfile(entry, io.BytesIO(picture))
    paths = (tmp_path / f"{number}.tar" for number in itertools.count())

    def labels(content):
        path = next(paths)
        path.write_bytes(content)
        return [scene.label for scene in read_dataset(path).scenes]

    found = accepted(compress(whole.getvalue()), labels, count=100)
    assert len(found) < 100
    assert len(found) > 30 or compress is not bytes  # a compressed one has a checksum
    assert all(each == ["x", "y"] for each in found)
