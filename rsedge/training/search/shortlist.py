"""Timing as few untrained networks as it takes to know which ones to train."""

from rsedge.checkpoint import Description
from rsedge.models import model_spec, weights
from rsedge.models.bimobilenet import ALL_GROUPS
from rsedge.training.config import RANDOM_WEIGHTS, LimitOptions, Settings
from rsedge.training.metrics import Candidate, Search
from rsedge.training.search.candidates import (
    CLOSE,
    TRUNKS,
    Cost,
    Guess,
    Room,
    Trunk,
    likeliest,
    sizes,
)
from rsedge.training.search.costs import CostMeter
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.progress import log

_ROUNDS = 7  # of timing
_QUICK_ROUNDS = 1  # which only say what else is worth timing


def shortlist(
    large: Description, settings: Settings, dataset: Dataset, limits: LimitOptions
) -> Search:
    """Its `trials` are the ones to train, with the likeliest as `chosen`. Raises if none fits."""
    log.info("Timing untrained networks in INT8, on one core.")
    size = large.preprocessing.height
    meter = CostMeter(large, dataset.train)
    meter.add(large, size)
    meter.measure(_ROUNDS)
    # With exits of its own, a budget would go to those.
    validation = 0 if model_spec(large.model).early_exits else len(dataset.val)

    def room() -> Room:
        cost = meter.cost(large, size)
        return Room(limits=limits, large=cost, large_size=size, validation=validation)

    def found(guesses: list[Guess]) -> Search:
        cost = room().large
        own = Candidate(
            model=large.model, options=large.options, image_size=size, ms=cost.ms, mb=cost.mb
        )
        trials = tuple(guess.candidate for guess in guesses)
        chosen = trials[0] if trials else own
        return Search(**limits.keywords(), large=own, trials=trials, chosen=chosen)

    if room().holds(room().large):
        return found([])

    all_sizes = sizes(size, limits)
    trunks: list[Trunk] = []

    def best_guesses() -> list[Guess]:
        costs = ((x, each, meter.cost(x, each)) for x in trunks for each in all_sizes)
        return likeliest(guess for cost in costs for guess in room().guesses(*cost))

    guesses: list[Guess] = []
    for trunk in TRUNKS:
        if guesses and trunk.loss > guesses[0].loss + CLOSE:
            break
        if _can_start(trunk, large, settings):
            meter.add(trunk, all_sizes[0])
            meter.add(trunk, size)
            meter.measure(_QUICK_ROUNDS)
            trunks.append(trunk)
            guesses = best_guesses()
    while True:  # until the best guesses rest on their own measurements
        for guess in guesses:
            meter.add(guess.trunk, guess.candidate.image_size)
        meter.measure(_ROUNDS if limits.max_ms else _QUICK_ROUNDS)
        guesses = best_guesses()
        if all(meter.has(guess.trunk, guess.candidate.image_size) for guess in guesses):
            break
    if not guesses:
        raise _nothing_fits(limits, [room().large, *(meter.cost(x, all_sizes[0]) for x in trunks)])
    return found(guesses)


def is_part_of(model: str, options: dict[str, int], large: Description) -> bool:
    """Whether a small network's trunk is the large one's, or the start of that."""
    groups, own_groups = (x.get("groups", ALL_GROUPS) for x in (options, large.options))
    return model_spec(model).backbone == model_spec(large.model).backbone and groups <= own_groups


def _can_start(trunk: Trunk, large: Description, settings: Settings) -> bool:
    if is_part_of(trunk.model, trunk.options, large) or settings.weights == RANDOM_WEIGHTS:
        return True
    try:
        weights.download(model_spec(trunk.model), {})
    except RsedgeError as error:
        log.warning("%s is left out, as its ImageNet weights can't be fetched.", trunk.model)
        log.debug("%s", error)
        return False
    return True


def _nothing_fits(limits: LimitOptions, costs: list[Cost]) -> RsedgeError:
    given = " and ".join(f"`{name}={x:g}`" for name, x in limits.keywords().items() if x)
    least = min(costs, key=lambda cost: cost.mb if limits.max_ms is None else cost.ms)
    return RsedgeError(
        f"No network fits {given}, so none was trained. The least that one takes here is "
        f"{least.ms:.2f} ms from a file to its label, with {least.mb:.2f} MB. Raise the limit"
        f"{', or give smaller files, which decode faster' if limits.max_ms else ''}."
    )
