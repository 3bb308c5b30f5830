"""Distributed data parallel (DDP) training under `torchrun`. Without it, there is one process."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch
import torch.distributed as distributed
from torch import Tensor, nn

from rsedge_runtime import RsedgeError
from rsedge_runtime.progress import log

Result = TypeVar("Result")

_PATIENCE = timedelta(hours=2)  # the others wait while rank 0 measures the test set


@dataclass(frozen=True)
class ProcessGroup:
    """Only rank 0 touches the run folder, so the machines need share no disk."""

    rank: int = 0
    world_size: int = 1

    def on_rank_zero(self, work: Callable[[], Result]) -> Result:
        """Have rank 0 do the work. Everyone gets its result, or its error."""
        if self.world_size == 1:
            return work()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome[0] = work()
            except (RsedgeError, OSError) as error:
                outcome[0] = error
        distributed.broadcast_object_list(outcome, device=torch.device("cpu"))
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return cast(Result, outcome[0])

    def data_parallel(self, network: nn.Module) -> nn.Module:
        """The network with rank 0's weights, and with gradients averaged over the group."""
        return network if self.world_size == 1 else nn.parallel.DistributedDataParallel(network)

    def all_reduce_mean(self, values: Tensor) -> Tensor:
        if self.world_size > 1:
            distributed.all_reduce(values)
        return values / self.world_size

    def share_of(self, batch_size: int) -> int:
        """Each process's part of a batch."""
        if batch_size < 2 * self.world_size:  # batch norm fails on one image
            raise RsedgeError(
                f"A batch of {batch_size} is too small for {self.world_size} processes. "
                f"Give `batch_size={2 * self.world_size}` or more, or start fewer."
            )
        return batch_size // self.world_size


@contextmanager
def process_group() -> Iterator[ProcessGroup]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield ProcessGroup()
        return
    if torch.cuda.is_available():
        local = int(os.environ.get("LOCAL_RANK", "0"))
        gpus = torch.cuda.device_count()
        if local >= gpus:
            raise RsedgeError(f"This machine has {gpus} GPUs. Start {gpus} processes on it.")
        torch.cuda.set_device(local)
    ours = not distributed.is_initialized()
    level = log.level
    if ours:
        nccl = torch.cuda.is_available() and distributed.is_nccl_available()
        distributed.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=_PATIENCE)
    group = ProcessGroup(distributed.get_rank(), distributed.get_world_size())
    log.setLevel(logging.ERROR if group.rank else level)
    try:
        yield group
    finally:
        log.setLevel(level)
        if ours:
            distributed.destroy_process_group()
