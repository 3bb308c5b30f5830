import json

import pytest

from rsedge_runtime import Classifier, build
from rsedge_runtime.backends.tensorrt import store
from rsedge_runtime.inference import engines
from tests.standins import shift_check_samples


def taking(**milliseconds):
    return lambda precision, images: milliseconds[precision] * images


def chosen(bundle):
    with Classifier(bundle) as classifier:
        return classifier.precision


@pytest.mark.parametrize(
    ("times", "fastest"),
    [
        (taking(int8=3, fp16=2, fp32=5), "fp16"),
        (taking(int8=1, fp16=2, fp32=5), "int8"),
        (taking(int8=3, fp16=3, fp32=2), "fp32"),
        (taking(int8=99, fp16=100, fp32=200), "fp16"),  # no gain worth any accuracy
    ],
)
def test_auto_takes_the_engine_that_build_found_fastest(device, own_bundle, times, fastest):
    device.pass_ms = times
    build(own_bundle, max_batch=2)
    device.pass_ms = taking(int8=1, fp16=1, fp32=1)
    assert chosen(own_bundle) == fastest
    assert len(device.builds) == 3


def test_a_single_image_and_a_full_batch_are_timed_once_the_clocks_are_up(
    device, own_bundle, monkeypatch
):
    def warming(precision, images):
        return (60 if device.clock_ms < 700 else 10) + images

    device.pass_ms = warming
    monkeypatch.setattr(engines, "_TIMING_SECONDS", 0.5)
    (engine,) = build(own_bundle, precisions="fp16", max_batch=4)
    copies = 0.75
    assert engine.speed.single_ms == pytest.approx(11 + copies)
    assert engine.speed.batched_ms == pytest.approx((14 + copies) / 4)


def test_the_fastest_is_passed_over_if_it_fails_its_check(device, own_bundle):
    device.pass_ms = taking(int8=5, fp16=1, fp32=3)
    build(own_bundle, max_batch=2)
    shift_check_samples(own_bundle, "fp16")
    assert chosen(own_bundle) == "fp32"


@pytest.mark.parametrize(("built", "expected"), [("fp16", "fp16"), ("fp32", "int8")])
def test_one_built_engine_is_used_unless_it_is_the_reference(device, own_bundle, built, expected):
    build(own_bundle, precisions=built, max_batch=2)
    assert chosen(own_bundle) == expected


def forget_times(bundle):
    """The records of earlier releases have all the other fields."""
    for file in bundle.glob("engines/*.json"):
        record = json.loads(file.read_text())
        del record["speed"]
        file.write_text(json.dumps(record))


def test_engines_with_no_time_still_run_and_are_timed_without_a_new_build(
    device, own_bundle, rsedge
):
    device.pass_ms = taking(int8=3, fp16=2, fp32=5)
    build(own_bundle, max_batch=2)
    forget_times(own_bundle)
    assert chosen(own_bundle) == "int8"
    assert "this device will run fp16" in rsedge("build", own_bundle).stderr
    assert chosen(own_bundle) == "fp16"
    assert len(device.builds) == 3


def test_a_time_that_cannot_be_stored_fails_no_build(device, own_bundle, monkeypatch, caplog):
    def refuse(path, content):
        raise PermissionError("read-only")

    build(own_bundle, precisions="fp16", max_batch=2)
    monkeypatch.setattr(store, "_write", refuse)
    assert build(own_bundle, precisions="fp16")[0].speed.single_ms > 0
    assert "time can't be stored" in caplog.text
