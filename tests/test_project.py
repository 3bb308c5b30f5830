import shutil
import subprocess
import sys
import zipfile

from tests.standins import ROOT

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
        for pattern in ("*.py", "*.css", "py.typed")
        for file in (parent / package).rglob(pattern)
    }
