"""A graph that lost more than `max_drop` at export."""

from dataclasses import replace

import pytest

from rsedge_runtime import BackendError, BundleError, Classifier, build
from rsedge_runtime.bundle import MANIFEST, Bundle


def rewrite(folder, losses, keep=("fp32", "fp16", "int8"), older=False):
    """As if the graphs had lost these points, where `max_drop` is 5."""
    manifest = Bundle.open(folder).manifest
    source = manifest.verification.source_accuracy
    graphs = []
    for graph in manifest.graphs:
        loss = losses.get(graph.name, 0)
        excess = loss if loss > 5 and not older else None  # an older release marked none
        if graph.precision in keep:
            graphs.append(replace(graph, accuracy=source - loss / 100, excess_loss=excess))
    manifest = replace(manifest, graphs=tuple(graphs), generated_checks=None if older else True)
    (folder / MANIFEST).write_text(manifest.to_json())
    return folder


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize(("loss", "default"), [(5, "int8"), (5.1, "fp32")])
def test_it_runs_only_when_it_is_named(own_bundle, loss, default, older):
    rewrite(own_bundle, {"int8-cpu": loss}, older=older)
    classifier = Classifier(own_bundle)
    assert classifier.precision == default
    assert ("lost 5.1 points" in str(classifier.passed_over)) == (default == "fp32")
    assert Classifier(own_bundle, precision="int8").precision == "int8"


def test_with_no_other_graph_the_error_says_how_to_name_it(own_bundle):
    rewrite(own_bundle, {"int8-cpu": 9, "int8-tensorrt": 9}, keep=["int8"])
    with pytest.raises(BackendError, match=r'int8-cpu lost 9\.0 points.*`precision="int8"`'):
        Classifier(own_bundle)
    with pytest.raises(BundleError, match=r'int8-tensorrt lost 9\.0 points.*`precision="int8"`'):
        Bundle.open(own_bundle).default_graph("tensorrt")


def test_doctor_says_that_it_works_and_is_not_taken(rsedge, own_bundle):
    rewrite(own_bundle, {"int8-cpu": 9}, keep=["int8"])
    said = rsedge("doctor", own_bundle, status=1).stdout
    assert "reproduces the check samples, but int8-cpu lost 9.0 points" in said
    assert "--precision int8" in said


def test_an_older_bundle_of_int8_alone_still_opens(own_bundle):
    rewrite(own_bundle, {"int8-cpu": 9}, keep=["int8"], older=True)
    assert Classifier(own_bundle).precision == "int8"


def test_its_engine_is_built_and_taken_only_when_it_is_named(device, own_bundle, caplog):
    caplog.set_level("INFO", "rsedge")
    rewrite(own_bundle, {"int8-tensorrt": 9})
    assert [engine.precision for engine in build(own_bundle)] == ["fp16", "fp32"]
    assert "int8-tensorrt lost 9.0 points" in caplog.text
    assert [engine.precision for engine in build(own_bundle, precisions="int8")] == ["int8"]
    with Classifier(own_bundle) as classifier:
        assert (classifier.backend, classifier.precision) == ("tensorrt", "fp16")
