"""The rows of `rsedge predict`, from the classifier or from the journal of a run that stopped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

from rsedge.cli.commands.predict_formats import Record, record
from rsedge.cli.commands.predict_sources import Input
from rsedge.cli.messages import complain
from rsedge_runtime import Classifier, ImageError

if TYPE_CHECKING:
    from rsedge_runtime import Prediction
    from rsedge_runtime.storage.outputs.journal import Journal


@dataclass
class Rows:
    """A source that fails is never in the journal, so the next run tries it again."""

    classifier: Classifier
    columns: list[str]
    batch_size: int | None
    every: float | None
    tiles: bool
    tile_meters: float | None
    journal: Journal | None
    describe: Callable[[Input], object] = Input.state  # which differs after a change
    repeats_earlier: bool = True  # the journal's rows, which a pipe has had already
    failures: int = 0

    def of(self, sources: Sequence[Input]) -> Iterator[Record]:
        for are_videos, group in groupby(sources, lambda source: source.is_video):
            if are_videos or self.tiles:
                for source in group:
                    yield from self._of_parts(source)
            else:
                yield from self._of_images(list(group))

    def _of_images(self, sources: list[Input]) -> Iterator[Record]:
        keys = [self._key(source) for source in sources]
        images = [x.image for x, key in zip(sources, keys, strict=True) if not self._is_done(key)]
        results = self._results_of(images)
        for key in keys:
            if self._is_done(key):
                yield from self._earlier(key)
            elif isinstance(result := next(results), ImageError):
                yield self._failed(result)
            else:
                row = record(result, self.columns)
                self._store(key, 0, row, is_last=True)
                yield row

    def _results_of(self, images: list[Any]) -> Iterator[Prediction | ImageError]:
        if len(images) == 1:
            yield self.classifier.predict_or_error(images[0])
        elif images:
            size = self.batch_size
            yield from self.classifier.predict_many(images, batch_size=size, return_errors=True)

    def _of_parts(self, source: Input) -> Iterator[Record]:
        """Of a source with many rows: a video, or an image in tiles."""
        key = self._key(source)
        earlier = Counter[object]()  # rows by their frame's time
        for row in self._earlier(key):
            earlier[row.get("time")] += 1
            if self.repeats_earlier:
                yield row
        if self._is_done(key):
            return
        count = earlier.total()
        try:
            for result in self._results_after(earlier, source):
                row = record(result, self.columns)
                self._store(key, count, row, is_last=False)
                count += 1
                yield row
        except ImageError as error:
            yield self._failed(error)
        else:
            self._store(key, count, None, is_last=True)

    def _results_after(self, earlier: Counter[object], source: Input) -> Iterator[Prediction]:
        """A run may have stopped between two tiles, so it goes on from its last frame's first."""
        from rsedge_runtime.video import Video

        predictor = self.classifier.predictor
        if not source.is_video:
            results = predictor.tiles(source.image, self.tile_meters, self.batch_size)
        elif self.tiles:
            # Frames without a tile have no rows, so this may skip fewer than are done.
            video = Video(source.paths[0], self.every, skip=max(len(earlier) - 1, 0))
            results = predictor.frame_tiles(video, self.tile_meters, self.batch_size)
        else:
            video = Video(source.paths[0], self.every, skip=earlier.total())
            yield from predictor.frames(video, self.batch_size)
            return
        yield from _without(earlier, results)

    def _failed(self, error: ImageError) -> Record:
        self.failures += 1
        complain(error)
        return record(error, self.columns)

    def _key(self, source: Input) -> str | None:
        if self.journal is None or (state := self.describe(source)) is None:
            return None
        return self.journal.key(state)

    def _is_done(self, key: str | None) -> bool:
        return self.journal is not None and key is not None and self.journal.is_finished(key)

    def _earlier(self, key: str | None) -> Iterator[Record]:
        if self.journal is not None and key is not None:
            yield from self.journal.earlier_rows(key)

    def _store(self, key: str | None, number: int, row: Record | None, is_last: bool) -> None:
        if self.journal is not None and key is not None:
            self.journal.add(key, number, row, is_last)


def _without(earlier: Counter[object], results: Iterator[Prediction]) -> Iterator[Prediction]:
    for result in results:
        if earlier[result.time]:
            earlier[result.time] -= 1
        else:
            yield result
