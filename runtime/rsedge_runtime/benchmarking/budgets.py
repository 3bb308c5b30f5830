"""What each budget of a model with early exits gives in accuracy, and saves in work and time."""

import time
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

from ..backends import open_backend
from ..backends.exits import Answers
from ..device.contention import ProcessorClock
from ..inference.evaluation import ExitUse
from ..inference.postprocess import calibrated
from ..parallel import ordered_map
from .measure import Case
from .results import BudgetResult
from .scenes import prepared

_BUDGETS, _MOST_IMAGES, _LEAST_ROUNDS = 10, 2000, 3


def measure_budgets(case: Case) -> tuple[BudgetResult, ...]:
    """The budgets take turns on the same prepared scenes, so that noise slows them alike."""
    bundle, scenes = case.bundle, case.scenes[:_MOST_IMAGES]
    manifest, options = bundle.manifest, replace(case.options, deadline_ms=None)
    pixels = prepared(scenes, manifest, case.preprocessing, case.rendering)
    macs, truth = manifest.exit_macs, bundle.task.truth(scenes, manifest.classes)
    budgets = (np.ceil(100 * np.geomspace(macs[0] / macs[-1], 1, _BUDGETS)) / 100).tolist()

    answers: dict[float, list[Answers]] = {}
    seconds: dict[float, list[float]] = defaultdict(list)
    with closing(open_backend(bundle, case.backend, case.precision, options)[0]) as backend:
        size, workers = backend.batch_size, 1 if backend.on_gpu else options.threads
        batches = [pixels[start : start + size] for start in range(0, len(pixels), size)]
        run = partial(backend.run, concurrent=True)
        backend.prepare_stream()
        run(batches[0])
        started = ProcessorClock.now()
        while len(seconds[1]) < _LEAST_ROUNDS or sum(seconds[1]) < case.duration:
            for budget in dict.fromkeys(budgets):
                backend.set_budget(budget)
                start = time.perf_counter()
                answers[budget] = list(ordered_map(run, batches, workers))
                seconds[budget].append(time.perf_counter() - start)
        processor_share = ProcessorClock.now().share_since(started, workers)

    def result(budget: float) -> BudgetResult:
        whole = Answers.joined(answers[budget])
        logits, exits = calibrated(backend.graph, whole.logits, whole.exits), np.array(whole.exits)
        return BudgetResult(
            backend=case.backend,
            precision=case.precision,
            budget=budget,
            accuracy=bundle.task.accuracy(logits, truth),
            exits=ExitUse.of(np.bincount(exits - 1, minlength=len(macs)).tolist(), macs),
            ms_per_image=1000 * median(seconds[budget]) / len(scenes),
            speed_up=float(median(np.divide(seconds[1], seconds[budget]))),
            processor_share=processor_share,
        )

    return tuple(map(result, answers))
