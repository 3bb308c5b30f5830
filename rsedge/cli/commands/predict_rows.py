"""The rows of `rsedge predict`, from the classifier or from the journal of a run that stopped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from rsedge.cli.commands.predict_formats import Record, record
from rsedge.cli.commands.predict_sources import Input
from rsedge.cli.messages import complain
from rsedge_runtime import Classifier, ImageError
from rsedge_runtime.classifier import predict_frames
from rsedge_runtime.storage.outputs.journal import Journal
from rsedge_runtime.video import Video


@dataclass
class Rows:
    """A source that fails is never in the journal, so the next run tries it again."""

    classifier: Classifier
    columns: list[str]
    batch_size: int | None
    every: float | None
    journal: Journal | None
    failures: int = 0

    def of(self, sources: Sequence[Input]) -> Iterator[Record]:
        for are_videos, group in groupby(sources, lambda source: source.is_video):
            if are_videos:
                for video in group:
                    yield from self._of_video(video)
            else:
                yield from self._of_images(list(group))

    def _of_images(self, sources: list[Input]) -> Iterator[Record]:
        keys = [self._key(source) for source in sources]
        images = [x.image for x, key in zip(sources, keys, strict=True) if not self._is_done(key)]
        results = self.classifier.predict_many(
            images,  # type: ignore[arg-type]  # with `stack`, an image is several paths
            batch_size=self.batch_size,
            return_errors=True,
        )
        for key in keys:
            if self._is_done(key):
                yield from self._earlier(key)
            elif isinstance(result := next(results), ImageError):
                yield self._failed(result)
            else:
                row = record(result, self.columns)
                self._store(key, 0, row, is_last=True)
                yield row

    def _of_video(self, source: Input) -> Iterator[Record]:
        key = self._key(source)
        count = 0
        for row in self._earlier(key):
            count += 1
            yield row
        if self._is_done(key):
            return
        try:
            video = Video(source.paths[0], self.every, skip=count)
            for result in predict_frames(self.classifier, video, self.batch_size or 1):
                row = record(result, self.columns)
                self._store(key, count, row, is_last=False)
                count += 1
                yield row
        except ImageError as error:
            yield self._failed(error)
        else:
            self._store(key, count, None, is_last=True)

    def _failed(self, error: ImageError) -> Record:
        self.failures += 1
        complain(error)
        return record(error, self.columns)

    def _key(self, source: Input) -> str | None:
        if self.journal is None or (state := source.state()) is None:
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
