import os

import numpy as np
import pytest
import torch

from rsedge.training.data.loader import EpochLoader
from rsedge.training.data.sampler import Examples

PIXELS = np.zeros((8, 4, 4, 3), np.float32)


def telling(epoch):
    """An augmentation that gives its epoch, its process and a random number, as three bands."""
    return lambda _: torch.tensor([epoch, os.getpid(), torch.rand(())]).view(3, 1, 1)


def read(loader, epoch):
    """The epochs, processes and random numbers; the targets and images; the next random number."""
    examples = Examples(PIXELS, targets=np.arange(8) + 10 * epoch, epoch=np.arange(8))
    images, targets, numbers = map(torch.cat, zip(*loader.epoch(examples, 0, epoch), strict=True))
    return *images.view(-1, 3).T.tolist(), (targets - numbers).tolist(), float(torch.rand(()))


def loader_with(workers):
    return EpochLoader(PIXELS, telling, batch_size=2, workers=workers, pin_memory=False)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_are_kept_and_yet_follow_each_epoch_as_after_a_resume():
    loader = loader_with(2)
    _, first_processes, first_random, _, _ = read(loader, 0)
    epochs, processes, random, shifts, following = read(loader, 1)
    assert set(processes) == set(first_processes) != {os.getpid()}
    assert set(epochs) == {1}
    assert set(shifts) == {10}
    assert len({*first_random, *random}) == 16
    _, _, resumed_random, _, resumed_following = read(loader_with(1), 1)
    assert resumed_random == random
    assert resumed_following == following
