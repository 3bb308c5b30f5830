"""A bundle's check samples: generated images, and what each graph gives for them.

A network may be unsteady or dull on images that are no scenes. So many are tried, and those are
kept on which the graphs agree with each other, and which give the most different answers.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from onnx import ModelProto

from rsedge_export.bundle.files import store
from rsedge_export.checks.generated import generated_images
from rsedge_export.checks.verification import tolerance
from rsedge_export.graph.running import stage_outputs
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import CHECKS, Logits, pack_check_samples
from rsedge_runtime.bundle.folder import novelty_key
from rsedge_runtime.bundle.manifest import (
    NOVELTY_NAME,
    OUTPUT_NAME,
    RESULT_NAMES,
    Graph,
    StoredFile,
)
from rsedge_runtime.imagery.preprocessing import Pixels

Networks = Sequence[Sequence[ModelProto]]  # the stages of each; only a cascade has two

_CANDIDATES, _KEPT = 32, 4


class CheckSamples:
    """`scenes` are some for each of the `inputs`, if there are any. None of them is stored."""

    def __init__(self, inputs: Sequence[Preprocessing], scenes: Sequence[Pixels | None]) -> None:
        self._networks = [_Candidates(*each) for each in zip(inputs, scenes, strict=True)]

    def record(self, name: str, networks: Networks, exact: bool = False) -> None:
        """Of a finished graph. The highest precision comes first."""
        for candidates, stages in zip(self._networks, networks, strict=True):
            candidates.record(name, stages, exact)

    def store(self, folder: Path, graphs: Sequence[Graph]) -> tuple[StoredFile, tuple[Graph, ...]]:
        """The file, and the graphs with a tolerance that is enough for these images too."""
        chosen = [(each, each.choose()) for each in self._networks]
        expected = {}
        for name in (graph.name for graph in graphs):
            expected[name] = np.concatenate([x.logits[name][:, rows] for x, rows in chosen])
            if scores := [x.novelty[name][:, rows] for x, rows in chosen if x.novelty]:
                expected[novelty_key(name)] = np.concatenate(scores)
        content = pack_check_samples([x.images[rows] for x, rows in chosen], expected)

        def widened(graph: Graph) -> Graph:
            needed = tolerance(expected[graph.name], expected[graphs[0].name])
            return replace(graph, tolerance=max(graph.tolerance, needed))

        return store(folder, CHECKS, content), tuple(map(widened, graphs))


class _Candidates:
    """One network's. By the graph's name, each array is exits x images."""

    def __init__(self, model: Preprocessing, scenes: Pixels | None) -> None:
        self.images = generated_images(model, _CANDIDATES, scenes)
        self.logits: dict[str, Logits] = {}
        self.novelty: dict[str, Logits] = {}

    def record(self, name: str, stages: Sequence[ModelProto], exact: bool) -> None:
        names = [[x.name for x in stage.graph.output if x.name in RESULT_NAMES] for stage in stages]
        outputs = stage_outputs(stages, names, self.images, exact=exact)
        self.logits[name] = np.stack([each[OUTPUT_NAME] for each in outputs])
        if NOVELTY_NAME in outputs[0]:
            self.novelty[name] = np.stack([each[NOVELTY_NAME] for each in outputs])

    def choose(self) -> list[int]:
        logits = np.stack(list(self.logits.values()))
        noise = np.abs(logits - logits[0]).max(axis=(0, 1, 3))
        steady = np.flatnonzero(noise <= np.median(noise))
        answers = logits[0][:, steady]
        if self.novelty:  # the score has a ceiling, at which it could hide a fault
            scores = np.stack(list(self.novelty.values())).max(axis=(0, 1))
            chosen = [int(scores[steady].argmin())]
        else:
            chosen = [int(np.abs(answers).max(axis=(0, 2)).argmax())]
        while len(chosen) < _KEPT:
            gaps = [np.abs(answers - answers[:, [row]]).max(axis=(0, 2)) for row in chosen]
            chosen.append(int(np.min(gaps, axis=0).argmax()))
        return [int(steady[row]) for row in chosen]
