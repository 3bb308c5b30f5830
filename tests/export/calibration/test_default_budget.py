import pytest

from rsedge_export import ExportError, export
from rsedge_runtime import Classifier
from tests.standins import CLASSES, PREPROCESSING

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_tracing", "quick_writing")]

OPTIONS = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": ["fp32"]}


def test_a_bundle_runs_at_its_default_budget_unless_it_is_given_one(
    exit_network, validated, images, tmp_path
):
    export(exit_network, tmp_path / "b", calibration=validated, default_budget="auto", **OPTIONS)
    plain, automatic, full = (
        [x.exit for x in Classifier(tmp_path / "b", budget=budget).predict_many(images)]
        for budget in (None, "auto", 1)
    )
    assert plain == automatic != full


def test_a_default_budget_that_cannot_be_kept_is_refused(
    network, exit_network, validated, tmp_path
):
    for model, options, message in (
        (network, {"default_budget": 0.5}, "has no early exits"),
        (exit_network, {"default_budget": 0.5}, "needs exit thresholds"),
        (exit_network, {"default_budget": 0.001, "calibration": validated}, "as little as"),
    ):
        with pytest.raises(ExportError, match=message):
            export(model, tmp_path / "b", **options, **OPTIONS)
