"""The search: time untrained networks, train the large one, and let it teach the likeliest few."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from rsedge.checkpoint import Description, load_checkpoint
from rsedge.openmp import short_spins
from rsedge.runs import CHECKPOINT, FIRST, RUN, TEACHER, read_split
from rsedge.training.config import RANDOM_WEIGHTS, STUDENT, OutputOptions, Settings, TrainOptions
from rsedge.training.data.splits import list_scenes
from rsedge.training.distillation.naming import trained_checkpoint
from rsedge.training.experiment import Experiment
from rsedge.training.loop.distributed import ProcessGroup
from rsedge.training.loop.hardware import reusing_memory
from rsedge.training.metrics import Candidate, Metrics, Search
from rsedge.training.planning import make_plan
from rsedge.training.resume import ResumableRun, fingerprint
from rsedge.training.search.folder import SearchFolder, SearchRecord, copy_run
from rsedge.training.search.scoring import Agreement, first_stage, on_test_set
from rsedge.training.search.shortlist import is_part_of, shortlist
from rsedge.training.seeds import input_files, preview, train_seeds
from rsedge.training.self_training.pool import list_unlabelled
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, Dataset, files_of
from rsedge_runtime.progress import log

_TRIAL_SHARE = 1 / 12  # of a student's epochs
_OF_STUDENTS = ("teacher", "epochs", "batch_size", "unlabelled")  # where the large one is given


def search(data: Data, work: SearchFolder, given: dict[str, Any], options: TrainOptions) -> Metrics:
    """`given` are the stated settings."""
    _refuse_several(given)
    if work.goes_on(options.output, chain(input_files(given), files_of(data))):
        record = work.read()
        record.require_same(options.limits, given)
        if record.scenes != fingerprint(_large_network(data, record.settings, work)[2]):
            raise RsedgeError(
                f"The search in {work.folder} began with other images or labels. "
                "Give the same data to resume, or start again with `overwrite=True` alone."
            )
    else:
        settings = Settings(**given)
        _refuse_changes_to_teacher(settings, given)
        description, own_settings, dataset = _large_network(data, settings, work)
        record = SearchRecord(
            settings=settings,
            scenes=fingerprint(dataset),
            shortlist=shortlist(description, own_settings, dataset, options.limits),
        )
        work.begin(record)
    _announce(record.shortlist)
    try:
        large = _given_run(record.settings) or _train_large(data, record.settings, work)
        with reusing_memory(), short_spins():
            return _Students(data, record, large, work).finish(options.output.overwrite)
    finally:
        work.discard_if_empty()


class _Students:
    """They share the split of the large network's run."""

    def __init__(self, data: Data, record: SearchRecord, large: Path, work: SearchFolder) -> None:
        self._given = record.settings
        self._shortlist = record.shortlist
        self._unlabelled = list_unlabelled(record.settings.unlabelled or (), data.stack)
        self._work = work
        self._large_run = large
        self._large = load_checkpoint(large / CHECKPOINT)
        self._dataset = read_split(large)
        self._large_metrics = replace(Metrics.read(large), repeats=None)
        if (earlier := self._large_metrics.search) and earlier.chosen.passed_on:
            alone = on_test_set(self._large, self._dataset)
            self._large_metrics = replace(self._large_metrics, **vars(alone))

    def finish(self, overwrite: bool) -> Metrics:
        """Train them, and write the run."""
        own = self._large_metrics
        large = replace(self._shortlist.large, epochs=own.settings.epochs, accuracy=own.accuracy)
        found = replace(self._shortlist, large=large, trials=(), chosen=large)
        if candidates := self._shortlist.trials:
            found = self._ranked(found, candidates) if candidates[1:] else found
            best = max(found.trials, key=lambda x: x.agreement or 0, default=candidates[0])
            log.info("Training %s in full.", in_words(best))
            found = replace(found, chosen=self._train_in_full(best))
        with RUN.create(self._work.run, overwrite) as folder:
            metrics = self._assemble(folder, found)
        self._work.discard()
        return metrics

    def _ranked(self, found: Search, candidates: tuple[Candidate, ...]) -> Search:
        trials = []
        for number, candidate in enumerate(candidates, 1):
            log.info("Trial %d of %d: %s.", number, len(candidates), in_words(candidate))
            trials.append(self._try(candidate, self._work.trial(number)))
            log.info(
                "It agrees with the large network on %.1f%%.", 100 * (trials[-1].agreement or 0)
            )
        return replace(found, trials=tuple(trials))

    def _try(self, candidate: Candidate, run: Path) -> Candidate:
        """It is not shown the test images."""
        dataset = Dataset(self._dataset.train, test=self._dataset.train[:1])
        settings = replace(self._settings(candidate), unlabelled=None)
        epochs = math.ceil(_TRIAL_SHARE * make_plan(dataset, settings).recipe.epochs)
        with _without_messages():
            return self._train(candidate, replace(settings, epochs=epochs), dataset, run)

    def _train_in_full(self, candidate: Candidate) -> Candidate:
        return self._train(candidate, self._settings(candidate), self._dataset, self._work.student)

    def _train(
        self, candidate: Candidate, settings: Settings, dataset: Dataset, run: Path
    ) -> Candidate:
        if not RUN.matches(run):
            state = self._work.state(run)
            Experiment(
                plan=make_plan(dataset, settings),
                dataset=dataset,
                unlabelled=self._unlabelled if settings.unlabelled else (),
                given=settings,
                group=ProcessGroup(),
                scratch=self._work.folder,
                restoring=state.is_file(),
            ).run(state, run)
        agreement = self._agreement.of(load_checkpoint(run / CHECKPOINT), candidate.passed_on)
        return replace(candidate, epochs=Metrics.read(run).settings.epochs, agreement=agreement)

    def _settings(self, candidate: Candidate) -> Settings:
        own = self._large_metrics.settings
        checkpoint = str(self._large_run / CHECKPOINT)
        weights = own.weights if own.weights == RANDOM_WEIGHTS else None
        if is_part_of(candidate.model, candidate.options, self._large):
            weights = checkpoint
        return replace(
            own,
            model=candidate.model,
            options=candidate.options or None,
            image_size=candidate.image_size,
            weights=weights,
            teacher=checkpoint,
            recipe=STUDENT,
            repeats=1,
            epochs=self._given.epochs,
            batch_size=self._given.batch_size,
            unlabelled=self._given.unlabelled,
        )

    @cached_property
    def _agreement(self) -> Agreement:
        return Agreement(self._large, self._dataset, self._large_metrics.settings.seed)

    def _assemble(self, folder: Path, found: Search) -> Metrics:
        """A cascade is the large network's run with its first inside. A student has its teacher."""
        metrics = self._large_metrics
        if found.chosen.passed_on:
            copy_run(self._large_run, folder)
            self._copy_student(folder / FIRST, teacher=self._work.run)
            student = load_checkpoint(folder / FIRST / CHECKPOINT)
            first = first_stage(student, self._dataset, found.chosen.passed_on)
            metrics = replace(metrics, **vars(on_test_set(self._large, self._dataset, first)))
            found = replace(found, chosen=replace(found.chosen, threshold=first.threshold))
        elif found.chosen == found.large:
            copy_run(self._large_run, folder)
        elif self._large_run == self._work.large:
            copy_run(self._large_run, folder / TEACHER)
            metrics = self._copy_student(folder, teacher=self._work.run / TEACHER)
        else:
            metrics = self._copy_student(folder, teacher=self._large_run)
        chosen = replace(found.chosen, accuracy=metrics.accuracy)
        metrics = replace(metrics, search=replace(found, chosen=chosen))
        metrics.write(folder)
        return metrics

    def _copy_student(self, target: Path, teacher: Path) -> Metrics:
        """It names its teacher's run where that will be, which says what images it has seen."""
        copy_run(self._work.student, target)
        metrics = Metrics.read(target)
        settings = metrics.settings
        checkpoint = str(teacher.resolve() / CHECKPOINT)
        weights = checkpoint if settings.weights == settings.teacher else settings.weights
        metrics = replace(metrics, settings=replace(settings, teacher=checkpoint, weights=weights))
        metrics.write(target)
        return metrics


def in_words(candidate: Candidate) -> str:
    share = candidate.passed_on
    cascade = f", passing {share:.0%} of the images on" if share else ""
    return (
        f"{candidate.network} at {candidate.image_size} px{cascade} "
        f"({candidate.ms:.2f} ms, {candidate.mb:.2f} MB)"
    )


def _announce(found: Search) -> None:
    verdict = "It doesn't fit, so it will teach a smaller one." if found.trials else "It fits."
    log.info("The large network is %s. %s", in_words(found.large), verdict)


def _refuse_several(given: dict[str, Any]) -> None:
    if given.get("repeats", 1) > 1:
        raise RsedgeError("A search gives one model. Run it for each `seed`, without `repeats`.")
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise RsedgeError(
            "A search runs in one process. Train the large network under torchrun with no limit, "
            "and then give its run as `teacher`."
        )


def _given_run(settings: Settings) -> Path | None:
    """The large network's, if `teacher` is one."""
    if (checkpoint := trained_checkpoint(settings)) is None:
        return None
    if checkpoint.name != CHECKPOINT or not RUN.matches(checkpoint.parent):
        raise RsedgeError(
            f"With a limit, `teacher` must be a whole run, and {settings.teacher} is none. "
            "Give its run folder, or leave it out to have the large network trained."
        )
    return checkpoint.parent


def _refuse_changes_to_teacher(settings: Settings, given: dict[str, Any]) -> None:
    if (run := _given_run(settings)) is None:
        return
    own = vars(Metrics.read(run).settings)
    for name, value in given.items():
        if name not in _OF_STUDENTS and value != own[name]:
            raise RsedgeError(
                f"{run} is the large network, and was trained with another `{name}`. "
                "Leave out that, or `teacher`."
            )


def _large_network(
    data: Data, settings: Settings, work: SearchFolder
) -> tuple[Description, Settings, Dataset]:
    """As it is, or as it will be."""
    if (run := _given_run(settings)) is None:
        dataset, plan = preview(data, settings, work.large)
        return plan.description, plan.settings, dataset
    own = Metrics.read(run).settings
    dataset = read_split(run)
    listed = {scene.path.resolve() for scene in list_scenes(data, own).scenes}
    used = {scene.path.resolve() for scene in dataset.scenes}
    if not used <= listed:
        raise RsedgeError(
            f"{run} was trained and tested on other images than {data}, and its students share its "
            "split. Give the data that it had, or leave out `teacher`."
        )
    if unused := len(listed - used):
        log.info("%d images of %s are not in the split of %s, and are left out.", unused, data, run)
    return load_checkpoint(run / CHECKPOINT), own, dataset


def _train_large(data: Data, settings: Settings, work: SearchFolder) -> Path:
    if not RUN.matches(work.large):
        given = {name: value for name, value in vars(settings).items() if value is not None}
        resume = ResumableRun(work.large).is_resumable
        train_seeds(data, work.large, given, OutputOptions(resume=resume))
    return work.large


@contextmanager
def _without_messages() -> Iterator[None]:
    """A trial is underfit on purpose. Its progress bar still shows."""

    def is_shown(record: logging.LogRecord) -> bool:
        return record.levelno <= logging.DEBUG

    log.addFilter(is_shown)
    try:
        yield
    finally:
        log.removeFilter(is_shown)
