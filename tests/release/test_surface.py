"""All that a release offered is still there. Things may be added, but only as optional ones."""

import json
from pathlib import Path

import pytest

from tests.release.surface import surface

RELEASES = {x.stem: json.loads(x.read_text()) for x in Path(__file__).parent.glob("*.json")}
# Results of public functions that no release let a program import by these names.
RENAMED = {"Result": "BenchmarkResult", "Window": "TimeWindow"}
# The flags whose meaning has changed. CHANGELOG.md has the upgrade step for each.
CHANGED_FLAGS = {("features", "--images"), ("features", "--limit")}
# Classes that only rsedge makes, whose constructor no release's reference showed.
NEVER_CONSTRUCTED = {"rsedge_runtime.LiveStream"}
# Defaults that a release applied, but stated only in its help.
IMPLIED_DEFAULTS = {
    ("export", "--max-drop"): "1.0",
    ("export", "--calibration-method"): "minmax",
    ("export", "--calibration-images"): "128",
}


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface()))


def each(section):
    cases = [
        pytest.param(name, pinned, id=f"{release}-{name}")
        for release, sections in RELEASES.items()
        for name, pinned in sections[section].items()
    ]
    return pytest.mark.parametrize(("name", "pinned"), cases)


def assert_same_calls_work(pinned, now):
    pinned = [each for each in pinned if each["kind"] != "VAR_KEYWORD" or each in now]
    by_position = [each for each in pinned if each["kind"].startswith("POSITIONAL")]
    required = {each["name"] for each in pinned if "default" not in each}
    # One that had to be given may become optional.
    now = [{k: v for k, v in x.items() if k != "default" or x["name"] not in required} for x in now]
    assert now[: len(by_position)] == by_position
    assert [each for each in pinned if each not in now] == []
    added = [x for x in now if x not in pinned and not x["kind"].startswith("VAR")]
    assert [x for x in added if "default" not in x] == []


@each("names")
def test_a_public_name_keeps_its_arguments_and_defaults(today, name, pinned):
    now = today["names"][name]
    if name not in NEVER_CONSTRUCTED:
        assert_same_calls_work(pinned.get("parameters", []), now.get("parameters", []))
    assert set(pinned.get("bases", ())) <= set(now.get("bases", ()))
    for member, parameters in pinned.get("members", {}).items():
        assert (parameters is None) == (now["members"][member] is None)
        assert_same_calls_work(parameters or [], now["members"][member] or [])


@each("types")
def test_a_result_keeps_its_attributes(today, name, pinned):
    assert set(pinned) <= set(today["types"][RENAMED.get(name, name)])


@each("commands")
def test_a_command_keeps_its_arguments_flags_and_defaults(today, name, pinned):
    def apart(parameters):
        flags = {flag: each for each in parameters for flag in each["names"]}
        return [each for each in parameters if not each["names"]], flags

    (arguments, flags), (arguments_now, flags_now) = apart(pinned), apart(today["commands"][name])
    if name == "benchmark":  # its first bundle and the others are one argument now
        arguments = [arguments[0] | {"nargs": -1}]
    assert arguments_now[: len(arguments)] == arguments
    assert not any(new["required"] for new in arguments_now[len(arguments) :])
    assert not any(flags_now[new]["required"] for new in set(flags_now) - set(flags))
    for flag, before in flags.items():
        now = flags_now[flag]
        if (name, flag) in CHANGED_FLAGS:
            continue
        assert now["required"] <= before["required"]
        assert not now["choices"] or set(before["choices"]) <= set(now["choices"])
        if before["default"] is None:
            before = before | {"default": IMPLIED_DEFAULTS.get((name, flag))}
        for key in ("nargs", "multiple", "default", "range"):
            assert (flag, now[key]) == (flag, before[key])


@each("models")
def test_a_built_in_network_keeps_its_name_and_options(today, name, pinned):
    assert today["models"][name].startswith(pinned.removesuffix("}"))  # new options come last
