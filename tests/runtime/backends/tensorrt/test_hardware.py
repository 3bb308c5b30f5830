"""For a machine with an NVIDIA GPU: `make test-gpu`.

They need no PyTorch if RSEDGE_BUNDLE and RSEDGE_DATA name a bundle and labelled scenes.
"""

import os
import shutil

import numpy as np
import pytest

from rsedge_runtime import BackendError, Classifier, benchmark, build
from rsedge_runtime.backends import BACKENDS
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import read_dataset
from rsedge_runtime.datasets.sampling import balanced_order

pytestmark = pytest.mark.gpu


def needing(backend):
    try:
        BACKENDS[backend].probe()
    except BackendError as error:
        return pytest.mark.skip(reason=str(error).partition(". ")[0])
    return pytest.mark.skipif(False, reason="")


tensorrt, cuda = needing("tensorrt"), needing("cuda")


@pytest.fixture(scope="module", params=["bundle", "exit_bundle"])
def subject(request, tmp_path_factory):
    given = os.environ.get("RSEDGE_BUNDLE")
    if given and request.param != "bundle":
        pytest.skip("RSEDGE_BUNDLE takes its place")
    source = given or request.getfixturevalue(request.param)
    return shutil.copytree(source, tmp_path_factory.mktemp("gpu") / "bundle")


@pytest.fixture(scope="module")
def data(request):
    return os.environ.get("RSEDGE_DATA") or request.getfixturevalue("scenes")


@pytest.fixture(scope="module")
def files(data):
    return [scene.path for scene in balanced_order(read_dataset(data).for_evaluation)[:101]]


@tensorrt
def test_every_engine_builds_and_passes_its_check(subject):
    engines = build(subject, overwrite=True)
    assert {engine.precision for engine in engines} == set(Bundle.open(subject).manifest.precisions)
    times = {engine.precision: engine.speed.typical_ms for engine in engines}
    with Classifier(subject) as classifier:
        assert 0 < times[classifier.precision] <= 1.05 * min(times.values())


@pytest.mark.parametrize(
    "backend", [pytest.param("tensorrt", marks=tensorrt), pytest.param("cuda", marks=cuda)]
)
def test_every_precision_is_as_accurate_as_fp32(subject, data, backend):
    accuracy = {}
    for precision in set(BACKENDS[backend].precisions) & set(
        Bundle.open(subject).manifest.precisions
    ):
        with Classifier(subject, backend=backend, precision=precision) as classifier:
            accuracy[precision] = classifier.evaluate(data).accuracy
    assert min(accuracy.values()) >= max(accuracy.values()) - 0.03


@tensorrt
@pytest.mark.parametrize(("batch_size", "cuda_graph"), [(3, True), (50, True), (32, False)])
def test_batches_and_cuda_graphs_change_no_answer(subject, files, batch_size, cuda_graph):
    budget = 0.5 if len(Bundle.open(subject).manifest.exit_macs) > 1 else None
    with Classifier(
        subject, backend="tensorrt", budget=budget, cuda_graph=cuda_graph
    ) as classifier:
        singly = [classifier.predict(file).label for file in files]
        batched = [x.label for x in classifier.predict_many(files, batch_size=batch_size)]
    assert np.mean(np.array(singly) == batched) > 0.95


@tensorrt
def test_the_benchmark_reads_cuda_events(subject):
    for row in benchmark(subject, backend="tensorrt", batch_sizes=[1], duration=0.5).results:
        assert 0 < row.gpu.compute_ms.p50 < row.gpu.with_transfers_ms.p50
