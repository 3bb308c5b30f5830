import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from graphlib import TopologicalSorter

import grimp
import pytest

from tests.standins import ROOT, python

SOURCES = {"rsedge": ROOT, "rsedge_export": ROOT / "export", "rsedge_runtime": ROOT / "runtime"}


def test_the_wheel_holds_every_module(tmp_path):
    for name in ("rsedge", "export", "runtime"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    packed = zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist()
    assert {name for name in packed if ".dist-info" not in name} == {
        file.relative_to(parent).as_posix()
        for package, parent in SOURCES.items()
        for pattern in ("*.py", "*.css", "*.html", "py.typed")
        for file in (parent / package).rglob(pattern)
    }


@pytest.mark.parametrize("package", SOURCES)
def test_a_folder_has_at_most_ten_modules_but_for_the_commands(package):
    modules = (SOURCES[package] / package).rglob("[!_]*.py")
    counts = Counter(module.parent for module in modules)
    del counts[ROOT / "rsedge/cli/commands"]
    assert {str(folder): count for folder, count in counts.items() if count > 10} == {}


def test_no_import_makes_a_cycle_even_for_types_or_inside_a_function():
    graph = grimp.build_graph(*SOURCES, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # its CycleError names the modules
    assert len(order) > 200


def test_the_runtimes_tests_are_collected_without_pytorch():
    code = """
import json, sys, pytest
from contextlib import redirect_stdout
with redirect_stdout(sys.stderr):
    status = pytest.main(["--collect-only", "-qq", "-p", "no:cacheprovider", "tests/runtime"])
print(json.dumps([status, "torch" in sys.modules]))
"""
    assert python(code, cwd=ROOT) == [0, False]


@pytest.mark.parametrize("package", SOURCES)
def test_the_tests_mirror_the_packages_folders(package):
    tests = ROOT / "tests" / package.removeprefix("rsedge_")
    mirrored = {file.parent.relative_to(tests) for file in tests.rglob("test_*.py")}
    assert [x for x in mirrored if not (SOURCES[package] / package / x).is_dir()] == []
