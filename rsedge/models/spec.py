"""What rsedge knows of a network before it builds one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from rsedge_runtime import Preprocessing, RsedgeError, arguments
from rsedge_runtime.errors import first_line, join_names

SWITCH = (True, False)


@dataclass(frozen=True)
class Protocol:
    """How a network's paper trained it: SGD with momentum 0.9, and a rate that falls in steps."""

    epochs: int
    batch_size: int
    rate: float
    steps: tuple[int, ...]  # the epochs after which the rate falls
    factor: float = 0.1
    head_rate: float | None = None  # for the layers that have no ImageNet weights
    weight_decay: float = 0.0
    nesterov: bool = False
    augmentation: tuple[str, ...] = ()  # mirror, flips, quarter turns, rotation, colour
    crop_from: float = 1.0  # images are resized to this multiple of the input size, then cropped
    image_size: int = 224
    own_statistics: bool = False  # the dataset's mean and standard deviation, not ImageNet's
    from_scratch: bool = False


@dataclass(frozen=True)
class ModelSpec:
    name: str
    build: Callable[..., nn.Module]  # takes the number of classes, `bands`, and the options
    backbone: str | None  # the timm model whose ImageNet weights it starts from
    new_layers: tuple[str, ...] = ()  # modules, the classifier aside, that the backbone lacks
    new_layer_rate: float = 5e-3  # in the fast recipe; the deeper they are, the lower
    early_layers: tuple[str, ...] = ()  # the first modules in order, which a recipe may freeze
    inner_layers: tuple[str, ...] = ()  # modules that a recipe may give auxiliary classifiers
    classifier: tuple[str, ...] = ("classifier",)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    fixed_size: bool = False  # built for one input size, as most transformers are
    early_exits: bool = False
    # Each option's values, the default first; `list` is any list of whole numbers.
    # None leaves the options to `build`.
    options: Mapping[str, tuple[Any, ...]] | None = None
    paper: Protocol | None = None

    def create(self, classes: int, bands: int = 3, **options: Any) -> nn.Module:
        classes = arguments.integer("classes", classes, 0)
        bands = arguments.integer("bands", bands)
        if self.options is not None:
            chosen = {name: self._checked(name, value) for name, value in options.items()}
            defaults = {name: values[0] for name, values in self.options.items()}
            return self.build(classes, bands, **defaults | chosen)
        try:
            return self.build(classes, bands, **options)
        except (AssertionError, TypeError, ValueError) as error:
            raise RsedgeError(
                f"{self.name} can't be built with {options} ({first_line(error)}). "
                "Check the options against timm's documentation."
            ) from error

    def input_options(self, preprocessing: Preprocessing) -> dict[str, int]:
        """The options that fit the network to its input."""
        height, _, bands = preprocessing.shape
        size = {"img_size": height} if self.fixed_size else {}
        return size if bands == 3 else size | {"bands": bands}

    def in_classifier(self, key: str) -> bool:
        """Whether a key of the state dict belongs to the layer that names the classes."""
        return key.startswith(tuple(f"{name}." for name in self.classifier))

    def in_head(self, key: str) -> bool:
        """Whether a key of the state dict belongs to a layer that has no ImageNet weights."""
        return self.in_classifier(key) or key.startswith(tuple(f"{n}." for n in self.new_layers))

    def _checked(self, name: str, value: Any) -> Any:
        if (allowed := (self.options or {}).get(name)) is None:
            known = f"It has {join_names(self.options)}." if self.options else "It has none."
            raise RsedgeError(f"{self.name} has no option {name!r}. {known}")
        value = value.tolist() if hasattr(value, "tolist") else value  # of NumPy
        if list in allowed:
            numbers = value if isinstance(value, (list, tuple)) else [value]
            if all(type(number) is int and number > 0 for number in numbers):
                return tuple(numbers)
        if not any(type(value) is type(choice) and value == choice for choice in allowed):
            raise RsedgeError(f"The option {name} is {value!r}. Use {describe(allowed)}.")
        return value


def describe(values: tuple[Any, ...]) -> str:
    """An option's values as they are typed."""
    words = [
        "any such list" if v is list else ",".join(map(str, v)) if type(v) is tuple else str(v)
        for v in values
    ]
    return " | ".join(words).lower()
