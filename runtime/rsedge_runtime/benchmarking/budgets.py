"""What each budget of a model with early exits gives in accuracy, and saves in work and time."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np
from numpy.typing import NDArray

from ..bundle import Logits
from ..datasets import Scenes
from ..device.contention import ProcessorClock
from ..inference.early_exit import thresholds_for, where_they_leave
from ..inference.evaluation import ExitUse
from ..inference.postprocess import calibrated
from ..inference.session import Batch, Session, open_session
from ..parallel import batched, ordered_map
from .case import PREPARED_SCENES, Case
from .results import BudgetResult

_BUDGETS = 10
_BATCHES_PER_CORE = 8
_LEAST_ROUNDS = 3
_FULL_DEPTH = 1.0


def measure_budgets(case: Case) -> tuple[BudgetResult, ...]:
    """One pass through all exits gives every budget's accuracy. A sample gives the times."""
    manifest = case.bundle.manifest
    task = case.bundle.task
    truth = task.truth(case.scenes, manifest.classes)
    budgets = _budgets_to_try(manifest.exit_macs)
    with closing(open_session(case.bundle, replace(case.running, deadline_ms=None))) as session:
        session.prepare_stream()
        logits = _logits_at_every_exit(session, case)
        confidences = task.with_thresholds(None).confidence(logits)
        exits = {
            budget: where_they_leave(confidences, thresholds_for(session.graph, budget))
            for budget in budgets
        }
        pixels = case.prepare(_representative(case.scenes, np.sum([*exits.values()], axis=0)))
        started = ProcessorClock.now()
        seconds = _time_in_turns(session, pixels, budgets, case.timing.duration)
        processor_share = ProcessorClock.now().share_since(started, _workers(session))

    def result(budget: float) -> BudgetResult:
        taken = exits[budget]
        raw = logits[taken, np.arange(len(taken))]
        answers = calibrated(session.graph, raw, (taken + 1).tolist())
        leaving = np.bincount(taken, minlength=len(manifest.exit_macs))
        return BudgetResult(
            backend=session.backend.name,
            precision=session.graph.precision,
            budget=budget,
            accuracy=task.accuracy(answers, truth),
            exits=ExitUse.of(leaving.tolist(), manifest.exit_macs),
            ms_per_image=1000 * median(seconds[budget]) / len(pixels),
            speed_up=float(median(np.divide(seconds[_FULL_DEPTH], seconds[budget]))),
            processor_share=processor_share,
        )

    return tuple(result(budget) for budget in budgets)


def _logits_at_every_exit(session: Session, case: Case) -> Logits:
    """As exits x images x classes."""
    run = partial(session.every_exit, concurrent=True)
    parts = []
    for scenes in batched(case.scenes, PREPARED_SCENES):
        batches = _batches(session, case.prepare(scenes))
        parts += [output.logits for output in ordered_map(run, batches, _workers(session))]
    return np.concatenate(parts, axis=1)


def _representative(scenes: Scenes, depths: NDArray[np.intp]) -> Scenes:
    """Evenly from the easiest to the hardest, so that at any budget they cost what all do."""
    count = min(len(scenes), PREPARED_SCENES)
    ranks = (2 * np.arange(count) + 1) * len(scenes) // (2 * count)
    return tuple(scenes[index] for index in np.sort(np.argsort(depths, kind="stable")[ranks]))


def _time_in_turns(
    session: Session, pixels: Batch, budgets: Sequence[float], duration: float
) -> dict[float, list[float]]:
    """Each budget's seconds in each round. Taking turns, they are slowed alike by noise."""
    batches = _batches(session, pixels)
    run = partial(session.run, concurrent=True)
    seconds: dict[float, list[float]] = defaultdict(list)
    at_full_depth = seconds[_FULL_DEPTH]
    while len(at_full_depth) < _LEAST_ROUNDS or sum(at_full_depth) < duration:
        for budget in budgets:
            session.set_budget(budget)
            start = time.perf_counter()
            list(ordered_map(run, batches, _workers(session)))
            seconds[budget].append(time.perf_counter() - start)
    return seconds


def _batches(session: Session, pixels: Batch) -> list[Batch]:
    """Small enough that each core has several."""
    size = session.batch_size
    if not session.backend.on_gpu:
        size = min(size, math.ceil(len(pixels) / (_BATCHES_PER_CORE * session.threads)))
    return [pixels[start : start + size] for start in range(0, len(pixels), size)]


def _workers(session: Session) -> int:
    return 1 if session.backend.on_gpu else session.threads


def _budgets_to_try(exit_macs: Sequence[int]) -> list[float]:
    """From the first exit's cost to full depth, in equal ratios, rounded up to hundredths."""
    shares = np.geomspace(exit_macs[0] / exit_macs[-1], _FULL_DEPTH, _BUDGETS)
    rounded = np.ceil(100 * shares) / 100
    return list(dict.fromkeys(rounded.tolist()))
