"""The scenes to choose from: every image, tile or frame of the sources, classified once."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...bundle.memory import FeatureScaler
from ...classifier import Classifier
from ...errors import ImageError
from ...flight.tiles import TileSize
from ...imagery.preprocessor import Input, Prepared
from ...imagery.sources import path_of
from ...inference.ground.parts import Part
from ...inference.ground.tiles import image_tiles
from ...inference.prediction import Prediction
from ...inference.session import Batch
from ...parallel import batched, ordered_map
from ...progress import log, track
from ...tasks.base import Array
from ..copies import are_copies, thumbnail
from .choosing import worth

MOST_SCENES = 20_000


@dataclass(frozen=True)
class Source:
    """An image in any of its forms, or a video's path. One that was refused is its error."""

    image: Input | ImageError
    is_video: bool = False


@dataclass(frozen=True, kw_only=True)
class Cutter:
    """It gives the same scenes each time, so that only those which are chosen are ever kept."""

    classifier: Classifier
    every: float | None
    tiles: bool
    tile_meters: float | None

    def parts(self, source: Source) -> Iterator[Part]:
        preprocessor = self.classifier.preprocessor
        locator = self.classifier.postprocessor.locator
        image = preprocessor.grouped(source.image)
        if isinstance(image, ImageError):
            raise image
        if not source.is_video:
            if self.tiles:
                return image_tiles(image, preprocessor, locator.options, self.tile_meters)
            return iter([Part(image=image)])

        from ...inference.ground.frames import frame_tiles, whole_frames
        from ...video import Video

        video = Video(Path(str(image)), self.every)
        if not self.tiles:
            return whole_frames(video, preprocessor.bgr, locator)
        size = TileSize.of(preprocessor.preprocessing, self.tile_meters)
        return frame_tiles(video, preprocessor, locator.options, size)


@dataclass(frozen=True, kw_only=True)
class Candidate:
    source: int  # its index among the sources, and below among that one's parts
    part: int
    result: Prediction
    features: Array  # scaled
    thumbnail: Array


@dataclass
class Pool:
    """Of very many scenes it keeps a sample, in which those that are worth more are likelier."""

    candidates: list[Candidate] = field(default_factory=list)
    scenes: int = 0
    failures: list[ImageError] = field(default_factory=list)

    @classmethod
    def of(
        cls, sources: Sequence[Source], cutter: Cutter, scaler: FeatureScaler, blocks: int
    ) -> "Pool":
        pool = cls()
        random = np.random.default_rng(0)
        kept: list[tuple[float, int, Candidate]] = []
        last = None
        for each in track(pool._classified(sources, cutter, scaler), "Classifying", None):
            pool.scenes += 1
            # A drone that hovers must not draw the clusters to itself.
            if last and are_copies(
                last.features, last.thumbnail, each.features, each.thumbnail, blocks
            ):
                continue
            last = each
            entry = random.random() ** (1 / worth(each.result)), pool.scenes, each
            (heapq.heappush if len(kept) < MOST_SCENES else heapq.heappushpop)(kept, entry)
        pool.candidates = [each for _, _, each in sorted(kept, key=lambda entry: entry[1])]
        return pool

    def _classified(
        self, sources: Sequence[Source], cutter: Cutter, scaler: FeatureScaler
    ) -> Iterator[Candidate]:
        classifier = cutter.classifier
        session = classifier.session

        def classify(batch: list[tuple[int, int, Part]]) -> list[Candidate | ImageError]:
            ready = [session.prepare(part.image, classifier.preprocessor) for *_, part in batch]  # type: ignore[arg-type]
            readable = [x for x in ready if isinstance(x, Prepared)]
            answers = iter(
                session.run(Batch.stacked(readable), concurrent=True) if readable else ()
            )
            results: list[Candidate | ImageError] = []
            for (source, number, part), prepared in zip(batch, ready, strict=True):
                path = path_of(classifier.preprocessor.grouped(sources[source].image))
                if isinstance(prepared, ImageError):
                    results.append(ImageError(prepared.reason, path))
                    continue
                answer = next(answers)
                assert answer.features is not None
                result = classifier.postprocessor.prediction(answer, path)
                result = replace(result, time=part.time, window=part.window, embedding=None)
                locator = classifier.postprocessor.locator
                located = locator.located(result, prepared.origin, part.place or part.image)
                if isinstance(located, ImageError):  # a photo of far more ground than a scene
                    results.append(located)
                    continue
                candidate = Candidate(
                    source=source,
                    part=number,
                    result=located,
                    features=scaler(answer.features),
                    thumbnail=thumbnail(prepared.pixels),
                )
                results.append(candidate)
            return results

        session.prepare_stream()
        has_frames = not cutter.tiles and any(source.is_video for source in sources)
        batches = batched(self._parts(sources, cutter), 1 if has_frames else session.batch_size)
        for results in ordered_map(classify, batches, session.threads):
            for each in results:
                if isinstance(each, ImageError):
                    self._fail(each)
                else:
                    yield each

    def _parts(self, sources: Sequence[Source], cutter: Cutter) -> Iterator[tuple[int, int, Part]]:
        for index, source in enumerate(sources):
            try:
                for number, part in enumerate(cutter.parts(source)):
                    is_frame = source.is_video and isinstance(part.image, np.ndarray)
                    own = replace(part, image=np.array(part.image)) if is_frame else part
                    yield index, number, own
            except ImageError as error:
                self._fail(error)

    def _fail(self, error: ImageError) -> None:
        """Every frame of a video may fail alike."""
        if not self.failures or str(self.failures[-1]) != str(error):
            log.warning("%s", error)
            self.failures.append(error)
