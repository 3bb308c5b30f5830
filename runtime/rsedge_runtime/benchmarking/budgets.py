"""What each budget of a model with early exits gives in accuracy, and saves in work and time."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

from ..device.contention import ProcessorClock
from ..inference.early_exit import Answers
from ..inference.evaluation import ExitUse
from ..inference.postprocess import calibrated
from ..inference.session import open_session
from ..parallel import ordered_map
from .case import Case
from .results import BudgetResult

_BUDGETS = 10
_MOST_IMAGES = 2000
_LEAST_ROUNDS = 3
_FULL_DEPTH = 1.0


def measure_budgets(case: Case) -> tuple[BudgetResult, ...]:
    """The budgets take turns on the same prepared scenes, so that noise slows them alike."""
    manifest = case.bundle.manifest
    task = case.bundle.task
    scenes = case.scenes[:_MOST_IMAGES]
    pixels = case.prepare(scenes)
    truth = task.truth(scenes, manifest.classes)
    budgets = _budgets_to_try(manifest.exit_macs)

    answers: dict[float, list[Answers]] = {}
    seconds: dict[float, list[float]] = defaultdict(list)  # of each round
    with closing(open_session(case.bundle, replace(case.running, deadline_ms=None))) as session:
        size = session.batch_size
        workers = 1 if session.backend.on_gpu else session.threads
        batches = [pixels[start : start + size] for start in range(0, len(pixels), size)]
        run = partial(session.run, concurrent=True)
        session.prepare_stream()
        run(batches[0])
        started = ProcessorClock.now()
        at_full_depth = seconds[_FULL_DEPTH]
        while len(at_full_depth) < _LEAST_ROUNDS or sum(at_full_depth) < case.timing.duration:
            for budget in budgets:
                session.set_budget(budget)
                start = time.perf_counter()
                answers[budget] = list(ordered_map(run, batches, workers))
                seconds[budget].append(time.perf_counter() - start)
        processor_share = ProcessorClock.now().share_since(started, workers)

    def result(budget: float) -> BudgetResult:
        whole = Answers.joined(answers[budget])
        logits = calibrated(session.graph, whole.logits, whole.exits)
        leaving = np.bincount(np.array(whole.exits) - 1, minlength=len(manifest.exit_macs))
        return BudgetResult(
            backend=session.backend.name,
            precision=session.graph.precision,
            budget=budget,
            accuracy=task.accuracy(logits, truth),
            exits=ExitUse.of(leaving.tolist(), manifest.exit_macs),
            ms_per_image=1000 * median(seconds[budget]) / len(scenes),
            speed_up=float(median(np.divide(at_full_depth, seconds[budget]))),
            processor_share=processor_share,
        )

    return tuple(result(budget) for budget in budgets)


def _budgets_to_try(exit_macs: Sequence[int]) -> list[float]:
    """From the first exit's cost to full depth, in equal ratios, rounded up to hundredths."""
    shares = np.geomspace(exit_macs[0] / exit_macs[-1], _FULL_DEPTH, _BUDGETS)
    rounded = np.ceil(100 * shares) / 100
    return list(dict.fromkeys(rounded.tolist()))
