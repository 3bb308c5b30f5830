"""Real `torchrun`. Its store listens on every interface, so it gets a network of its own."""

import json
import os
import shutil
import subprocess
import sys

import pytest
import torch

from rsedge import create_model

# Brings the loopback interface up, and becomes the command.
LOOPBACK = """
import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""
ISOLATED = ["unshare", "--net", "--map-root-user", sys.executable, "-c", LOOPBACK]
# The command, but each process also writes down what it trained on and what it ended with.
SPY = """
import json, os, sys
from rsedge.cli import main
from rsedge.training.data.loader import Augmented
from rsedge.training.loop.trainer import Trainer

seen, get, fit = [], Augmented.__getitem__, Trainer.fit
Augmented.__getitem__ = lambda self, draw: seen.append(draw.image) or get(self, draw)

def fit_and_tell(self, *arguments):
    fit(self, *arguments)
    weights = [float(parameter.sum()) for parameter in self.network.parameters()]
    with open(f"rank{os.environ['RANK']}.json", "w") as file:
        json.dump([seen, weights], file)

Trainer.fit = fit_and_tell
main()
"""


@pytest.fixture
def torchrun(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "-c", ""]).returncode:
        pytest.skip("needs a network namespace")
    (tmp_path / "spy.py").write_text(SPY)

    def launch(*arguments):
        launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 spy.py"
        command = [*ISOLATED, *launcher.split(), *map(str, arguments)]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
        options = {"capture_output": True, "text": True, "timeout": 300}
        return subprocess.run(command, cwd=tmp_path, env=environment, **options)

    return launch


@pytest.mark.slow
def test_two_processes_share_the_images_and_end_with_one_network(torchrun, scenes, tmp_path):
    flags = "-o run --model test_resnet --weights none --epochs 12 --image-size 32 --val-ratio 0.25"
    process = torchrun("train", scenes, *flags.split())
    assert process.returncode == 0, process.stderr
    assert (process.stdout.count("Accuracy"), process.stderr.count("Epoch 1/12")) == (1, 1)
    (ours, weights), (theirs, same) = (
        json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1)
    )
    assert weights == same
    assert sorted(ours[:72] + theirs[:72]) == list(range(144))
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["accuracy"] > 0.6
    assert metrics["hardware"].endswith("in 2 processes")

    again = torchrun("train", scenes, *flags.split())
    assert again.returncode != 0
    assert "run already exists" in again.stderr


@pytest.mark.slow
def test_deep_supervision_ends_with_one_network_too(torchrun, scenes, tmp_path):
    torch.save(create_model("bimobilenet_k1_050", 2).state_dict(), tmp_path / "weights.pth")
    flags = "-o run --model bimobilenet_k1_050 --weights weights.pth --epochs 2 --image-size 128"
    process = torchrun("train", scenes, *flags.split(), "--train-ratio", 0.1)
    assert process.returncode == 0, process.stderr
    ours, theirs = (json.loads((tmp_path / f"rank{rank}.json").read_text())[1] for rank in (0, 1))
    assert ours == theirs
