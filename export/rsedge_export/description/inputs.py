"""The one preprocessing that follows from what the user, the file and its library say."""

import math
from dataclasses import dataclass, replace

from rsedge_export.description.guesses import NORMALISATIONS, Guess, input_arguments
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_runtime import Bands, Preprocessing

MOST_INPUT_VALUES = 2**24


@dataclass(frozen=True)
class InputEvidence:
    overrides: ModelConfig  # by the user, who has the last word
    metadata: ModelConfig  # by the file
    defaults: ModelConfig  # for such a network: its library's preset
    is_preset_named: bool = False  # by the user. Otherwise it is a guess.

    def preprocessing(self) -> Preprocessing:
        config = self._known.over(self._preset)
        if config.size is None:
            raise ExportError(
                "Nothing says which size the network takes. Add `image_size` with the one that it "
                "was trained on."
            )
        check_input_size((*config.size, config.channels or len(config.mean or "rgb")))
        mean, std = self._normalisation(config)
        dtype = config.pixel_type or "uint8"
        count = len(mean)
        bands = config.bands
        if bands is None and (dtype != "uint8" or count not in (1, 3)):
            bands = Bands(tuple(range(1, count + 1)), count, dtype)
        try:
            return Preprocessing(
                height=config.size[0],
                width=config.size[1],
                mean=mean,
                std=std,
                resize=config.interpolation or "bilinear",
                bands=bands,
                crop=config.crop or None,
                crop_mode=(config.crop_mode if config.crop else None) or "center",
                crop_rounding=config.crop_rounding or "even",
                bgr=bool(config.bgr),
                grey=bands is None and count == 1,
                draft=bool(config.draft),
                across_first=bool(config.across_first),
                nodata=config.nodata,
                scaled=bool(config.scaled),
                data_range=config.data_range,
                tile=config.tile,
                imagery=config.imagery,
                keep_clouds=config.keep_clouds,
            )
        except ValueError as error:
            raise ExportError(f"The preprocessing doesn't fit: {error}. Correct it.") from error

    def guess(self) -> Guess | None:
        """Of the preprocessing, what rests on a preset that nobody has named."""
        taken = self._preset.without(self._known)
        if self.is_preset_named or not (taken.mean or taken.std or taken.size):
            return None
        if not (taken.mean or taken.std):
            question = "Which size was the network trained on? Change this one if it was another."
            return Guess(
                question, {"its library's size": input_arguments(ModelConfig(size=taken.size))}
            )
        own = replace(taken, mean=self._known.over(taken).mean, std=self._known.over(taken).std)
        readings = {}
        if own.crop:
            readings["its library's preset"] = input_arguments(own)
        scales = self._scales(ModelConfig(size=taken.size))
        for name, config in sorted(scales.items(), key=lambda x: x[1].mean != own.mean):
            readings[name] = input_arguments(config)
        question = "How were its images prepared in training? Change any value that was another."
        return Guess(question, readings)

    @property
    def guesses_scale(self) -> bool:
        return not self.is_preset_named and self._preset.without(self._known).mean is not None

    @property
    def guesses_size(self) -> bool:
        return not self.is_preset_named and self._known.size is None

    @property
    def _known(self) -> ModelConfig:
        cropped_anew = self.overrides.crop is not None and self.metadata.crop_mode is not None
        return self.overrides.over(
            replace(self.metadata, crop_mode=None) if cropped_anew else self.metadata
        )

    @property
    def _preset(self) -> ModelConfig:
        """A network with a normalisation of its own was not trained with its library's preset."""
        known = self._known
        defaults = self.defaults
        if known.mean or known.scale:
            return ModelConfig(size=defaults.size, channels=defaults.channels)
        return defaults if known.crop is None else replace(defaults, crop_mode=None)

    def _scales(self, others: ModelConfig) -> dict[str, ModelConfig]:
        """The usual normalisations that fit the network's bands."""
        is_grey = self._known.over(self.defaults).channels == 1
        defaults = {name: config.over(others) for name, config in NORMALISATIONS.items()}
        return {name: x for name, x in defaults.items() if not is_grey or len(x.mean or ()) == 1}

    def _normalisation(self, config: ModelConfig) -> tuple[tuple[float, ...], tuple[float, ...]]:
        overrides = self.overrides
        is_deep = config.pixel_type not in (None, "uint8")
        mean = config.mean
        std = config.std
        count = self._known.channels
        # The first layer's width may not be the number of bands, so it only spreads one value.
        if count is None and max(len(overrides.mean or ()), len(overrides.std or ())) <= 1:
            count = self.defaults.channels
        if overrides.scale is not None:
            if is_deep:
                raise ExportError("`scale` is for 8-bit images. Give `mean` and `std` alone.")
            count = count or len(overrides.mean or overrides.std or "rgb")
            mean = tuple(x / overrides.scale for x in overrides.mean or (0.0,))
            std = tuple(x / overrides.scale for x in overrides.std or (1.0,))
        elif is_deep and not (overrides.mean and overrides.std):
            mean = std = None
        if mean is None or std is None or (count and {len(mean), len(std)} - {1, count}):
            if overrides.mean or overrides.std or is_deep or count not in (None, 1, 3):
                bands = f"each of its {count} bands" if count else "each band"
                raise ExportError(
                    f"Give both `mean` and `std`, with a value for {bands}, and the `pixel_type` "
                    "if it is not uint8."
                )
            readings = {name: input_arguments(x) for name, x in self._scales(ModelConfig()).items()}
            question = (
                "Nothing says how the network's input is scaled. Give the `mean` and `std` that it "
                "was trained with, such as one of these:"
            )
            raise ExportError(str(Guess(question, readings)))
        if not is_deep and not (overrides.scale or config.bands):
            self._refuse_levels()
        if count is None:  # only the user's one value can mean one band
            count = max(len(mean), len(std))
            count = 3 if count == 1 and not overrides.mean else count
        return mean * (count if len(mean) == 1 else 1), std * (count if len(std) == 1 else 1)

    def _refuse_levels(self) -> None:
        if max((0, *(self.overrides.mean or ()), *(self.overrides.std or ()))) > 1:
            raise ExportError(
                "For 8-bit images, `mean` and `std` are on a scale of 0 to 1. Divide them by 255 "
                "or add `scale=255`, or give the `pixel_type` that they belong to."
            )


def check_input_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_INPUT_VALUES:
        raise ExportError(
            f"The network's input would be {' x '.join(map(str, shape))}, over the limit of "
            f"{MOST_INPUT_VALUES:,} values. Check `image_size`, and the size that the model states."
        )
