import json
import shutil
import subprocess
import sys
import zipfile

from tests.standins import ROOT

SOURCES = {"rsedge": ROOT, "rsedge_export": ROOT / "export", "rsedge_runtime": ROOT / "runtime"}


def test_the_wheel_holds_every_module(tmp_path):
    for name in ("rsedge", "export", "runtime"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    packed = zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist()
    assert {name for name in packed if ".dist-info" not in name} == {
        file.relative_to(parent).as_posix()
        for package, parent in SOURCES.items()
        for pattern in ("*.py", "py.typed")
        for file in (parent / package).rglob(pattern)
    }


def test_the_comparison_with_the_usual_script_compares_like_with_like(bundle, scenes):
    script = ROOT / "benchmarks/files_to_labels.py"
    command = [sys.executable, script, bundle, scenes, "--count", "5", "--rounds", "1"]
    result = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    assert result["same_label"] > 0.95
    assert list(result["peak_memory_mb_by_images"]) == ["10", "100"]
