"""What a benchmark measures, and for how long."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..bundle.manifest import precision_list
from ..errors import RsedgeError
from ..option_groups import POSITIVE, Kind, OptionGroup, integer, list_of, option


@dataclass(frozen=True, kw_only=True)
class BenchmarkOptions(OptionGroup):
    """Which rows a benchmark has, and how long each is timed."""

    title = "Timing"

    precisions: Sequence[str] | None = option(
        None,
        Kind(str, precision_list, is_list=True),
        'Some of "fp32", "fp16" and "int8". By default, all that the backend can run.',
        flag="--precision",
    )
    batch_sizes: Sequence[int] = option(
        (1, 8, 32),
        list_of(integer()),
        "The batch sizes at which to time the network. Each has a row.",
        flag="--batch-size",
    )
    duration: float = option(
        2.0,
        POSITIVE,
        "The seconds for which each row's load is held. From 5 on, throttling is shown.",
        metavar="SECONDS",
    )
    frame_size: Sequence[int] | None = option(
        None,
        list_of(integer()),
        "The size of a camera frame, from which the whole way to its label is timed too. In "
        "Python, give its height and then its width. By default, the size that the bundle was "
        "exported for, if any.",
        metavar="WIDTHxHEIGHT",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.batch_sizes:
            raise RsedgeError("`batch_sizes` is empty. Give sizes of 1 or more.")
