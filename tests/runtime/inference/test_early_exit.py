import json
import time

import numpy as np
import onnx
import pytest

from rsedge_runtime import BackendError, Classifier, RsedgeError
from rsedge_runtime.inference.early_exit import Output, Policy
from rsedge_runtime.inference.session import Session
from tests.standins import python


def spy_on_stages(classifier):
    """For each stage, the sizes of the batches that ONNX Runtime is given from now on."""
    calls = []
    for stage in classifier.session._runners().stages:
        calls.append(sizes := [])

        def run(outputs, inputs, real=stage.session.run, sizes=sizes):
            sizes.append(len(next(iter(inputs.values()))))
            return real(outputs, inputs)

        stage.session.run = run
    return calls


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_later_stages_do_not_run_for_an_image_that_has_left(exit_bundle, images, precision):
    with Classifier(exit_bundle, precision=precision, budget=0.4, threads=1) as classifier:
        calls = spy_on_stages(classifier)
        exits = [result.exit for result in classifier.predict_many(images, batch_size=48)]
        assert calls == [[sum(exit_ > stage for exit_ in exits)] for stage in range(3)]
        assert 48 > calls[1][0] > calls[2][0]
        classifier.predict(images[exits.index(1)])
        assert list(map(len, calls)) == [2, 1, 1]


def test_a_stage_holds_only_the_layers_that_its_exit_needs(exit_bundle):
    def layers(stage):
        nodes = onnx.load(exit_bundle / f"int8-cpu.stage{stage}.onnx").graph.node
        return {node.name.removesuffix(".0") for node in nodes if node.op_type == "Conv"}

    assert [layers(n) for n in (1, 2, 3)] == [{"stem", "early"}, {"middle"}, {"detail", "late"}]
    features = onnx.load(exit_bundle / "int8-cpu.stage3.onnx").graph.input
    assert {value.type.tensor_type.elem_type for value in features} == {onnx.TensorProto.UINT8}


@pytest.mark.parametrize("precision", ["fp32", "int8"])
@pytest.mark.parametrize("budget", [0.15, 0.33, 0.5, 0.8])
def test_the_mean_cost_meets_the_budget(exit_bundle, unseen, precision, budget):
    with Classifier(exit_bundle, precision=precision, budget=budget) as classifier:
        held_out, new = (classifier.evaluate(unseen / part).exits for part in ("val", "test"))
    assert held_out.mean_cost == pytest.approx(budget, rel=0.05)
    assert new.mean_cost == pytest.approx(budget, abs=0.08)  # 300 images on each side


@pytest.mark.parametrize(
    ("load", "deadline", "expected"),
    [(1, 0.5, 1), (1, 3.4, 1), (1, 3.6, 2), (1, 8.1, 3), (2, 8.1, 2)],
)
def test_a_stage_that_cannot_finish_in_time_is_not_started(monkeypatch, load, deadline, expected):
    now, started = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def stages():
        for number, seconds in enumerate((1, 2, 4), 1):
            started.append(number)
            now[0] += load * seconds
            yield Output(np.full((2, 3), number, np.float32))

    answers = Policy(3, deadline=deadline, paces=(10, 20, 40)).follow(stages(), started=0.0)
    assert (answers.exits, started[-1], answers.logits[0, 0]) == (
        [expected] * 2,
        expected,
        expected,
    )


@pytest.mark.parametrize(("deadline_ms", "expected"), [(1e-6, 1), (1e7, 3)])
def test_the_first_stage_always_runs_and_the_last_if_there_is_time(
    exit_bundle, images, deadline_ms, expected
):
    with Classifier(exit_bundle, deadline_ms=deadline_ms) as classifier:
        results = [classifier.predict(images[0]), *classifier.predict_many(images[:3])]
    assert [result.exit for result in results] == [expected] * 4


def test_limits_that_cannot_be_kept_are_named(bundle, exit_bundle):
    for options in ({"budget": 0.5}, {"deadline_ms": 5}):
        with pytest.raises(RsedgeError, match="no early exits"):
            Classifier(bundle, **options)
    for options in ({"budget": 50}, {"budget": float("nan")}, {"deadline_ms": 0}):
        with pytest.raises(RsedgeError, match="Give a"):
            Classifier(exit_bundle, **options)
    with pytest.raises(RsedgeError, match="first exit alone costs more") as raised:
        Classifier(exit_bundle, budget=0.001)
    least = float(str(raised.value).split()[-3])
    macs = Classifier(exit_bundle, budget=least).exit_macs
    assert least == pytest.approx(macs[0] / macs[-1], abs=0.001)


def test_the_commands_report_exits_and_the_curve(
    rsedge, exit_bundle, images, unseen, tmp_path, monkeypatch
):
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    line = rsedge("predict", exit_bundle, images[0], "--format", "jsonl", "--budget", 1).stdout
    assert json.loads(line)["exit"] == 3
    assert "each exit: 0, 0, 300." in rsedge("evaluate", exit_bundle, unseen / "test").stdout
    flags = ("--precision", "int8", "--batch-size", 4, "--duration", 0.01, "--budget", 0.5)
    flags += ("--data", unseen / "test", "-o", tmp_path / "b.json")
    assert "mean MMAC" in rsedge("benchmark", exit_bundle, *flags).stdout
    result = json.loads((tmp_path / "b.json").read_text())
    costs = [point["exits"]["mean_cost"] for point in result["budgets"]]
    assert costs == sorted(costs)
    assert costs[0] < 0.15 < costs[-1] == result["budgets"][-1]["speed_up"] == 1
    assert result["results"][0]["budget"] == 0.5


@pytest.mark.parametrize("backend", ["cpu", pytest.param("openvino", marks=pytest.mark.openvino)])
def test_nothing_is_compiled_or_imported_while_a_deadline_runs(exit_bundle, images, backend):
    code = """
import json, sys
from rsedge_runtime import Classifier
from rsedge_runtime.backends import openvino
bundle, backend, image = sys.argv[1:]
classifier = Classifier(bundle, backend=backend, precision="fp32", threads=3, deadline_ms=1e7)
late, modules = [], set(sys.modules)
classifier.session._load = openvino._core = lambda *_: late.append("compiled")
results = list(classifier.predict_many([image] * 200))
late += [name for name in set(sys.modules) - modules if name.startswith(("PIL", "cykooz"))]
print(json.dumps([len(results), late]))
"""
    assert python(code, exit_bundle, backend, images[0]) == [200, []]


@pytest.mark.parametrize("options", [{}, {"deadline_ms": 1e7}], ids=str)
def test_the_sessions_of_a_stream_must_pass_the_check_too(
    exit_bundle, images, monkeypatch, options
):
    def faulty(self, images, concurrent, real=Session._stages):
        stages = real(self, images, concurrent)
        return (x._replace(logits=x.logits + 50 * concurrent) for x in stages)

    monkeypatch.setattr(Session, "_stages", faulty)
    with pytest.raises(BackendError, match="other answers"):
        Classifier(exit_bundle, precision="fp32", threads=2, **options).predict_many(images)
