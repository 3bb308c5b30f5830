import io
import os
import shutil
import threading

import numpy as np
import pytest
from PIL import Image
from scipy.special import softmax

from rsedge_runtime import BackendError, Classifier, ImageError, RsedgeError, benchmark, map_raster
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.imagery import preprocessor
from tests.standins import FRAME, write_raster

BUDGET = 0.6


@pytest.fixture
def own(cascade, tmp_path):
    return shutil.copytree(cascade, tmp_path / "cascade")


@pytest.fixture
def frames(images):
    return [np.asarray(Image.open(path).resize(FRAME[::-1])) for path in images]


def least_budget(folder):
    macs = Bundle.open(folder).manifest.exit_macs
    return macs[0] / macs[-1]


def answers(results):
    results = list(results)
    return [x.exit for x in results], np.stack([x.probabilities for x in results])


def test_each_image_gets_the_answer_of_the_model_that_it_left_at(
    cascade, small_bundle, trusted, images
):
    with Classifier(cascade, precision="fp32", budget=BUDGET) as classifier:
        exits, found = answers(classifier.predict_many(images, batch_size=7))
        assert answers(map(classifier.predict, images))[0] == exits
    small, large = (
        answers(Classifier(x, precision="fp32").predict_many(images))[1]
        for x in (small_bundle, trusted)
    )
    before, after = (Bundle.open(x).graph("fp32", "any") for x in (small_bundle, cascade))
    (undone,) = before.temperatures or (1,)
    small = softmax(np.log(small) * undone / after.temperatures[0], axis=1)
    assert set(exits) == {1, 2}
    expected = np.where(np.array(exits)[:, None] == 1, small[:, ::-1], large)
    assert found == pytest.approx(expected, abs=1e-5)
    assert answers(Classifier(cascade, precision="fp32").predict_many(images))[1] == pytest.approx(
        large, abs=1e-5
    )


@pytest.mark.parametrize("subject", ["cascade", "exit_bundle"])
def test_the_automatic_budget_saves_work_and_keeps_the_accuracy(request, subject, unseen):
    folder = request.getfixturevalue(subject)
    whole = Classifier(folder, precision="fp32").evaluate(unseen / "test")
    found = Classifier(folder, precision="fp32", budget="auto").evaluate(unseen / "test")
    assert found.accuracy >= whole.accuracy - 0.01 - 1e-9
    assert found.exits.mean_cost < 0.95


def test_auto_is_full_depth_without_exits(bundle, images):
    assert Classifier(bundle, budget="auto").predict(images[0]).exit == 1
    with pytest.raises(RsedgeError, match='or "auto"'):
        Classifier(bundle, budget="automatic")


def test_a_jpeg_is_decoded_only_as_large_as_its_stage_needs(cascade, images, monkeypatch):
    Image.open(images[0]).resize((400, 400)).save(file := io.BytesIO(), "JPEG")
    sizes, fit = [], preprocessor.fit
    monkeypatch.setattr(
        preprocessor, "fit", lambda x, model: sizes.append(x.values.size) or fit(x, model)
    )
    Classifier(cascade, budget=least_budget(cascade)).predict(file.getvalue())
    assert sizes == [(50, 50)]
    Classifier(cascade, budget=1).predict(file.getvalue())
    assert sizes[1:] == [(50, 50), (100, 100)]


@pytest.mark.parametrize(("form", "side"), [("JPEG", 400), ("JPEG", 40), ("PNG", 40), ("PNG", 700)])
def test_a_source_that_can_be_read_only_once_reaches_the_second_model(
    cascade, trusted, images, tmp_path, form, side
):
    Image.open(images[0]).resize((side, side)).save(file := io.BytesIO(), form)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(file.getvalue(),), daemon=True).start()
    expected = Classifier(trusted, precision="fp32").predict(file.getvalue())
    found = Classifier(cascade, precision="fp32").predict(pipe)
    assert found.probabilities == pytest.approx(expected.probabilities, abs=1e-5)


def test_an_unreadable_image_shifts_no_other(cascade, images):
    with Classifier(cascade, precision="fp32", budget=BUDGET) as classifier:
        mixed = [x for path in images for x in (b"torn", path)]
        found = list(classifier.predict_many(mixed, return_errors=True))
        assert all(isinstance(x, ImageError) for x in found[::2])
        assert answers(found[1::2])[1] == pytest.approx(
            answers(classifier.predict_many(images))[1], abs=1e-5
        )


def test_a_deadline_that_has_passed_leaves_the_small_models_answer(cascade, images):
    assert Classifier(cascade, deadline_ms=1e-6).predict(images[0]).exit == 1
    assert Classifier(cascade, deadline_ms=1e6).predict(images[0]).exit == 2


def test_a_map_has_the_cascades_answers(cascade, images, tmp_path):
    tiles = [np.asarray(Image.open(path).resize((64, 64))) for path in images]
    raster = write_raster(tmp_path / "a.tif", np.hstack(tiles))
    with Classifier(cascade, precision="fp32", budget=BUDGET) as classifier:
        expected = [x.confidence for x in classifier.predict_many(tiles)]
        assert map_raster(classifier, raster, tile=64).confidence[0] == pytest.approx(
            expected, 1e-4
        )


def assert_like_the_cpu(folder, sources, backend, precision, **options):
    options |= {"precision": precision, "budget": BUDGET}
    exits, expected = answers(Classifier(folder, backend="cpu", **options).predict_many(sources))
    with Classifier(folder, backend=backend, **options) as classifier:
        for results in (classifier.predict_many(sources), map(classifier.predict, sources)):
            found_exits, found = answers(results)
            same = np.equal(found_exits, exits)
            assert same.mean() > 0.8
            assert set(found_exits) == {1, 2}
            assert found[same] == pytest.approx(
                expected[same], abs=0.15 if precision == "int8" else 0.03
            )


@pytest.mark.openvino
@pytest.mark.parametrize("precision", ["fp32", "int8"])
def test_it_runs_on_openvino(cascade, images, precision):
    assert_like_the_cpu(cascade, images, "openvino", precision)


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_it_runs_on_tensorrt(device, own, images, frames, precision):
    assert_like_the_cpu(own, images + frames, "tensorrt", precision)


def test_it_runs_on_cuda(provider, cascade, images, frames):
    assert_like_the_cpu(cascade, images + frames, "cuda", "fp16")


def test_a_gpu_resizes_the_frames_of_its_size_and_no_others(device, own, frames, monkeypatch):
    assert_like_the_cpu(own, [x[:, :, ::-1] for x in frames], "tensorrt", "fp32", bgr=True)
    with Classifier(own, precision="fp32", budget=least_budget(own)) as classifier:
        on_cpu, fit = [], preprocessor.fit
        monkeypatch.setattr(preprocessor, "fit", lambda *given: on_cpu.append(1) or fit(*given))
        list(classifier.predict_many(frames))
        assert not on_cpu
        classifier.predict(frames[0][1:])
        assert on_cpu


def test_a_gpu_whose_resize_is_wrong_is_refused(device, own, monkeypatch):
    target = "rsedge_runtime.backends.tensorrt.execution._ResizeRunner.run"
    monkeypatch.setattr(target, lambda _, given: {"image": given["frame"][:, :12, :12]})
    with pytest.raises(BackendError, match="resize of a frame is off"):
        Classifier(own, backend="tensorrt", precision="fp32")


def test_a_benchmark_has_its_budgets_and_the_way_from_a_frame(device, own, unseen):
    options = {"precisions": ["fp32"], "batch_sizes": [4], "duration": 0.01, "budget": "auto"}
    result = benchmark(own, unseen / "val", **options)
    assert [row.scope for row in result.rows] == ["network", "files_to_labels", "frame_to_label"]
    assert result.results[0].accuracy == result.files_to_labels[0].accuracy
    assert result.results[0].exits == result.files_to_labels[0].exits
    assert result.budgets[0].budget < result.results[0].budget < 1
    assert result.frame_size == FRAME
