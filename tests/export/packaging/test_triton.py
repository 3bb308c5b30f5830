"""tests/platforms runs these packages on a real server."""

import re

import numpy as np
import onnx
import pytest
from PIL import Image

from rsedge_export import ExportError, package
from rsedge_export.graph.running import open_session
from rsedge_runtime import Classifier, RsedgeError
from rsedge_runtime.backends.tensorrt.building import BuildOptions, _Job
from tests.rtx import import_rtx
from tests.standins import CLASSES, snapshot


def parameters(model):
    text = (model / "config.pbtxt").read_text()
    return dict(re.findall(r'parameters \{ key: "(\w+)" value: "(.*)" \}', text))


def through_steps(repository, name, pixels):
    """Follow an ensemble's configuration, as Triton does."""
    tensors = {"image": pixels}
    for step in (repository / name / "config.pbtxt").read_text().split("step {")[1:]:
        model = onnx.load(repository / re.search(r'model_name: "(.*)"', step)[1] / "1/model.onnx")
        inputs, outputs = (
            dict(re.findall(rf'{side}_map \{{ key: "(\w+)" value: "(\w+)"', step))
            for side in ("input", "output")
        )
        given = {key: tensors[value] for key, value in inputs.items()}
        results = open_session(model, 1).run(list(outputs), given)
        tensors |= zip(outputs.values(), results, strict=True)
    return tensors


def test_it_serves_the_very_file_of_the_onnx_package(cascade, tmp_path):
    options = {"precision": "fp32", "keep": ["river"], "name": "m"}
    model, config, labels, *_ = package(cascade, tmp_path / "r", "triton", **options)
    (file,) = package(cascade, tmp_path / "m.onnx", "onnx", **options)
    assert model.read_bytes() == file.read_bytes()
    assert labels.read_text().split() == list(CLASSES)
    stated = dict(re.findall(r'name: "(\w+)", data_type: (\w+, dims: \[.*?\])', config.read_text()))
    assert stated["image"] == "TYPE_UINT8, dims: [-1, -1, 3]"
    assert stated["unknown"] == stated["keep"] == "TYPE_BOOL, dims: [1]"
    assert list(stated)[1:] == [output.name for output in onnx.load(model).graph.output]


@pytest.mark.parametrize("which", ["exit_bundle", "cascade"])
def test_an_ensembles_steps_give_the_runtimes_answer_at_full_depth(
    request, images, tmp_path, which
):
    bundle = request.getfixturevalue(which)
    deciding = {"unknown_rate": 0.4, "keep": ["river"]}
    package(bundle, tmp_path, "triton", name="m", batch_size=4, **deciding)
    classifier = Classifier(bundle, precision="fp32", **deciding)
    for number, image in enumerate(images[::8]):
        pixels = np.asarray(Image.open(image).resize((20 + 17 * number, 50)))
        found = through_steps(tmp_path, "m", pixels)
        expected = classifier.predict(pixels)
        assert found["probabilities"] == pytest.approx(expected.probabilities, abs=1e-3)
        assert (found["unknown"], found["keep"]) == (expected.unknown, expected.keep)
    with pytest.raises(ExportError, match="Leave out `budget`"):
        package(bundle, tmp_path / "r", "triton", batch_size=4, budget=0.5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tensorrt_gets_an_untouched_graph_with_a_profile_for_every_input(cascade, tmp_path):
    package(cascade, tmp_path, "triton", name="m", precision="int8")
    network = tmp_path / "m.network"
    assert "graph { level: 2 }" in (network / "config.pbtxt").read_text()
    stated = parameters(network)
    assert stated["trt_profile_min_shapes"] == "first_image:1x12x12x3,image:1x32x32x3"
    assert stated["trt_profile_max_shapes"] == "first_image:32x12x12x3,image:32x32x32x3"
    assert stated["trt_profile_opt_shapes"] == stated["trt_profile_max_shapes"]
    job = _Job(import_rtx(), "the network", (network / "1/model.onnx").read_bytes())
    job.configure("int8", (), BuildOptions(32))
    assert len(job.build(b"")[0]) > 1000
    assert not parameters(tmp_path / "m.prepare")


def test_the_engine_is_cached_under_a_name_that_other_weights_do_not_share(
    bundle, trusted, tmp_path
):
    prefixes = []
    for each in (bundle, bundle, trusted):
        package(each, tmp_path, "triton", name="m", precision="int8", overwrite=True)
        stated = parameters(tmp_path / "m.network")
        assert stated["trt_engine_cache_enable"] == "1"
        prefixes.append(stated["trt_engine_cache_prefix"])
    assert prefixes[0] == prefixes[1] != prefixes[2]


def test_an_ensembles_steps_come_and_go_with_it_and_replace_nothing_else(bundle, tmp_path):
    package(bundle, tmp_path, "triton", name="m", precision="int8")
    package(bundle, tmp_path, "triton", name="m", overwrite=True)
    assert [folder.name for folder in tmp_path.iterdir()] == ["m"]
    package(bundle, tmp_path, "triton", name="m.network")
    before = snapshot(tmp_path)
    with pytest.raises(RsedgeError, match="not an rsedge step"):
        package(bundle, tmp_path, "triton", name="m", precision="int8", overwrite=True)
    assert snapshot(tmp_path) == before
    package(bundle, tmp_path, "triton", name="m", overwrite=True)
    assert (tmp_path / "m.network/1/model.onnx").is_file()
