"""Training one network for each seed, from `DATA` to a finished run folder."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from rsedge.models import model_spec
from rsedge.models.weights import require_file
from rsedge.openmp import short_spins
from rsedge.runs import RUN, checkpoint_path
from rsedge.training.config import (
    OutputOptions,
    Settings,
    weights_file,
)
from rsedge.training.data.leaks import Pictures, without_leaks
from rsedge.training.data.splits import SplitRules, list_scenes, split
from rsedge.training.distillation.provenance import (
    refuse_seen_test_set,
    seen_files,
    starts_from_a_run,
)
from rsedge.training.experiment import Experiment
from rsedge.training.loop.distributed import ProcessGroup, process_group
from rsedge.training.loop.hardware import reusing_memory
from rsedge.training.metrics import Metrics, Repeats
from rsedge.training.planning import TrainingPlan, make_plan
from rsedge.training.recipes.length import explain_size
from rsedge.training.record import RunRecord, StoredPlan
from rsedge.training.resume import ResumableRun, content_fingerprint, fingerprint, new_settings
from rsedge.training.self_training.pool import list_unlabelled
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, Dataset, files_of
from rsedge_runtime.progress import log


def train_seeds(
    source: Data, output: Path, given: dict[str, Any], options: OutputOptions
) -> Metrics:
    """`given` are the stated settings, as they are stored."""
    work = ResumableRun(output)
    try:
        with process_group() as group, reusing_memory(), short_spins():
            goes_on = partial(work.goes_on, options, chain(input_files(given), files_of(source)))
            if group.on_rank_zero(goes_on):
                record = group.on_rank_zero(partial(work.read, source))
                # It changes the score alone, so it may be given anew.
                trained_on = given.get("trained_on", record.settings.trained_on)
                record = replace(record, settings=replace(record.settings, trained_on=trained_on))
                run = _Run(source, record.settings, record.split_rules, work, group)
                run.resume(record, given)
            else:
                settings = group.on_rank_zero(partial(new_settings, given))
                if weights := weights_file(settings):  # before any image is read
                    group.on_rank_zero(partial(require_file, weights))
                run = _Run(source, settings, SplitRules(), work, group)
                run.start()
            return group.on_rank_zero(partial(_finish, work, run.seeds, options.overwrite))
    finally:
        work.discard_if_empty()


def input_files(given: dict[str, Any]) -> list[Path]:
    """Those that the settings name, which the run must not replace."""
    models = [checkpoint_path(Path(given[key])) for key in ("weights", "teacher") if key in given]
    return [*models, *map(Path, given.get("unlabelled", ()))]


def preview(data: Data, settings: Settings, output: Path) -> tuple[Dataset, TrainingPlan]:
    """The split and the plan that a new run would have. Nothing is written."""
    run = _Run(data, settings, SplitRules(), ResumableRun(output), ProcessGroup())
    dataset = run.split(settings.seed)
    return dataset, make_plan(dataset, settings)


class _Run:
    """Trains each seed in turn. Making one lists the data, and finds the copies in it."""

    def __init__(
        self,
        data: Data,
        settings: Settings,
        rules: SplitRules,
        work: ResumableRun,
        group: ProcessGroup,
    ) -> None:
        self.seeds = range(settings.seed, settings.seed + settings.repeats)
        self._data = data
        self._settings = settings
        self._rules = rules
        self._work = work
        self._group = group
        self._unlabelled = list_unlabelled(settings.unlabelled or (), data.stack)
        self._early_exits = model_spec(settings.model).early_exits
        self._listed = list_scenes(data, settings, rules)
        seen = group.on_rank_zero(partial(seen_files, settings, self._listed.scenes, data.stack))
        self._pictures = Pictures.of(self._listed.scenes, settings, seen)

    def start(self) -> None:
        record: RunRecord | None = None
        for seed in self.seeds:
            dataset = self.split(seed)
            refuse_seen_test_set(dataset, self._pictures, self._settings)
            # All that can be refused is refused before an earlier unfinished run is cleared.
            experiment = self._prepare(dataset, seed, plan=None, restoring=False)
            if record is None:
                _explain_size(self._settings, experiment.plan, dataset)
                record = self._group.on_rank_zero(partial(self._begin, dataset, experiment.plan))
            else:
                record = self._store(record, experiment.plan)
            experiment.run(self._work.state(seed), self._work.result(seed))

    def resume(self, record: RunRecord, given: dict[str, Any]) -> None:
        """`given` are the settings that were stated again."""
        work = self._work
        on_rank_zero = self._group.on_rank_zero
        for seed in self.seeds:
            dataset = self.split(seed)
            if seed == self.seeds[0]:
                on_rank_zero(partial(work.check_same, record, dataset, self._unlabelled, given))
            if on_rank_zero(partial(RUN.matches, work.result(seed))):
                continue
            stored = record.plan_of(seed)
            restoring = on_rank_zero(work.state(seed).is_file)
            experiment = self._prepare(dataset, seed, stored, restoring)
            if stored is None:
                record = self._store(record, experiment.plan)
            experiment.run(work.state(seed), work.result(seed))

    def split(self, seed: int) -> Dataset:
        settings = replace(self._settings, seed=seed)
        dataset = split(
            self._data, self._listed, settings, self._early_exits, self._rules, self._pictures
        )
        _check_same_everywhere(self._data, dataset, self._unlabelled, settings, self._group)
        return dataset

    def _prepare(
        self, dataset: Dataset, seed: int, plan: TrainingPlan | None, restoring: bool
    ) -> Experiment:
        if len(self.seeds) > 1:
            log.info("Repeat %d of %d.", self.seeds.index(seed) + 1, len(self.seeds))
        settings = replace(self._settings, seed=seed)
        return Experiment(
            plan=plan or make_plan(dataset, settings),
            dataset=without_leaks(dataset, self._pictures, starts_from_a_run(settings)),
            unlabelled=self._unlabelled,
            given=settings,
            group=self._group,
            scratch=self._work.folder.parent,
            restoring=restoring,
        )

    def _begin(self, dataset: Dataset, plan: TrainingPlan) -> RunRecord:
        record = RunRecord(
            settings=self._settings,
            split_rules=self._rules,
            scenes=fingerprint(dataset),
            contents=content_fingerprint(dataset, self._settings, self._unlabelled),
            unlabelled=plan.unlabelled,
            plans=(StoredPlan.of(plan),),
        )
        self._work.begin(record)
        return record

    def _store(self, record: RunRecord, plan: TrainingPlan) -> RunRecord:
        record = record.with_plan(plan)
        self._group.on_rank_zero(partial(self._work.write, record))
        return record


def _explain_size(given: Settings, plan: TrainingPlan, dataset: Dataset) -> None:
    if given.image_size is None and given.recipe == "fast" and not plan.spec.fixed_size:
        size = plan.description.preprocessing.height
        explain_size(size, plan.spec.preprocessing.height, dataset.train)


def _check_same_everywhere(
    data: Data,
    dataset: Dataset,
    unlabelled: Sequence[Path],
    settings: Settings,
    group: ProcessGroup,
) -> None:
    if group.world_size > 1:
        contents = content_fingerprint(dataset, replace(settings, teacher=None), unlabelled)
        ours = fingerprint(dataset), contents
        if group.on_rank_zero(lambda: ours) != ours:
            raise RsedgeError(
                f"{data} holds other images here than on the first machine. "
                "Give each the same data."
            )


def _finish(work: ResumableRun, seeds: Sequence[int], overwrite: bool) -> Metrics:
    """The run is the first seed's. Keeping the best would be choosing by the test images."""
    first, *others = (Metrics.read(work.result(seed)) for seed in seeds)
    if others:
        first = replace(first, repeats=Repeats.of([first, *others]))
    work.finish(seeds, first, overwrite)
    return first
