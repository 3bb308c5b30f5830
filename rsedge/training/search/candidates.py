"""Which small models fit the limits, and which of those are likeliest to be the most accurate."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from rsedge.models.bimobilenet import ALL_GROUPS
from rsedge.training.config import DEFAULT_MODEL, LimitOptions
from rsedge.training.metrics import Candidate

CLOSE = 1.0  # a guessed loss within so many points of the least is worth a trial
LEAST_VALIDATION = 10  # images, for a cascade's threshold

_MOST_TRIALS = 3
_LEAST_SIZE = 32
_SIZE_STEP = 16
_LEAST_PASSED_ON = 0.02
# The guesses are in points of accuracy, and follow students of the default model on UC Merced.
_LOSS_BY_HALVING = 0.9  # times the square of how often the size is halved
_CASCADE_REACH = 3.0  # passing on so many times the lost share of images leaves 1/e of the loss
_CASCADE_HANDICAP = 0.1  # as one network is easier to deploy


@dataclass(frozen=True)
class Trunk:
    model: str
    groups: int
    loss: float  # a guess, at the large network's image size

    @property
    def options(self) -> dict[str, Any]:
        return {} if self.groups == ALL_GROUPS else {"groups": self.groups}


TRUNKS = (
    Trunk(DEFAULT_MODEL, 7, loss=0.0),
    Trunk(DEFAULT_MODEL, 6, loss=0.1),
    Trunk(DEFAULT_MODEL, 5, loss=0.3),
    Trunk(DEFAULT_MODEL, 4, loss=1.0),
    Trunk("bimobilenet_k1_050", 7, loss=3.0),
    Trunk("bimobilenet_k1_050", 5, loss=4.0),
    Trunk(DEFAULT_MODEL, 3, loss=6.0),
)


@dataclass(frozen=True, kw_only=True)
class Cost:
    ms: float
    mb: float
    macs: float


@dataclass(frozen=True, kw_only=True)
class Guess:
    trunk: Trunk
    candidate: Candidate
    loss: float


@dataclass(frozen=True, kw_only=True)
class Room:
    """What a small model has to fit into."""

    limits: LimitOptions
    large: Cost
    large_size: int
    validation: int  # images that can set a cascade's threshold

    def holds(self, cost: Cost) -> bool:
        return cost.ms <= self._ms and cost.mb <= self._mb

    def guesses(self, trunk: Trunk, size: int, cost: Cost) -> Iterator[Guess]:
        """The network alone, and before the large one, as far as they fit."""
        if not self.holds(cost):
            return
        alone = Candidate(
            model=trunk.model, options=trunk.options, image_size=size, ms=cost.ms, mb=cost.mb
        )
        loss = trunk.loss + _LOSS_BY_HALVING * math.log2(self.large_size / size) ** 2
        yield Guess(trunk=trunk, candidate=alone, loss=loss)
        share = self._passed_on(cost)
        if share < _LEAST_PASSED_ON or not loss:
            return
        cascade = replace(
            alone,
            ms=cost.ms + share * self.large.ms,
            mb=cost.mb + self.large.mb,
            passed_on=share,
            budget=(cost.macs + share * self.large.macs) / (cost.macs + self.large.macs),
        )
        left = loss * math.exp(-100 * share / (_CASCADE_REACH * loss))
        yield Guess(trunk=trunk, candidate=cascade, loss=left + _CASCADE_HANDICAP)

    def _passed_on(self, first: Cost) -> float:
        """The share for which there is time, less the standard error with which it can be set."""
        can_cascade = self.validation >= LEAST_VALIDATION and first.macs < self.large.macs
        if not can_cascade or first.mb + self.large.mb > self._mb:
            return 0.0
        most = min((self._ms - first.ms) / self.large.ms, 1)
        # The lower end of Wilson's interval. Turned views make a scene count for about two.
        count = 2 * self.validation
        spread = math.sqrt(count * most * (1 - most) + 0.25)
        return (count * most + 0.5 - spread) / (count + 1)

    @property
    def _ms(self) -> float:
        return self.limits.max_ms or math.inf

    @property
    def _mb(self) -> float:
        return self.limits.max_mb or math.inf


def sizes(large_size: int, limits: LimitOptions) -> list[int]:
    """A smaller image saves time, but no bytes."""
    if limits.max_ms is None:
        return [large_size]
    return [*range(_LEAST_SIZE, large_size, _SIZE_STEP), large_size]


def likeliest(guesses: Iterable[Guess]) -> list[Guess]:
    """The best guess for each trunk, of the few that come close to the best of all."""
    by_trunk: dict[Trunk, Guess] = {}
    for guess in sorted(guesses, key=lambda guess: guess.loss):
        by_trunk.setdefault(guess.trunk, guess)
    ranked = list(by_trunk.values())[:_MOST_TRIALS]
    return [guess for guess in ranked if guess.loss <= ranked[0].loss + CLOSE]
