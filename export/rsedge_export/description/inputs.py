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
    given: ModelConfig  # by the user, who has the last word
    said: ModelConfig  # by the file
    usual: ModelConfig  # for such a network: its library's preset
    is_preset_named: bool = False  # by the user. Otherwise it is a guess.

    def preprocessing(self) -> Preprocessing:
        facts = self._known.over(self._preset)
        if facts.size is None:
            raise ExportError(
                "Nothing says which size the network takes. Add `image_size` with the one that it "
                "was trained on."
            )
        check_input_size((*facts.size, facts.channels or len(facts.mean or "rgb")))
        mean, std = self._normalisation(facts)
        dtype, count, bands = facts.pixel_type or "uint8", len(mean), facts.bands
        if bands is None and (dtype != "uint8" or count not in (1, 3)):
            bands = Bands(tuple(range(1, count + 1)), count, dtype)
        try:
            return Preprocessing(
                *facts.size,
                mean,
                std,
                facts.interpolation or "bilinear",
                bands,
                crop=facts.crop or None,
                crop_mode=(facts.crop_mode if facts.crop else None) or "center",
                crop_rounding=facts.crop_rounding or "even",
                bgr=bool(facts.bgr),
                grey=bands is None and count == 1,
                draft=bool(facts.draft),
                across_first=bool(facts.across_first),
                nodata=facts.nodata,
                scaled=bool(facts.scaled),
                data_range=facts.data_range,
                tile=facts.tile,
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
        for name, facts in sorted(scales.items(), key=lambda x: x[1].mean != own.mean):
            readings[name] = input_arguments(facts)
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
        cropped_anew = self.given.crop is not None and self.said.crop_mode is not None
        return self.given.over(replace(self.said, crop_mode=None) if cropped_anew else self.said)

    @property
    def _preset(self) -> ModelConfig:
        """A network with a normalisation of its own was not trained with its library's preset."""
        known, usual = self._known, self.usual
        if known.mean or known.scale:
            return ModelConfig(size=usual.size, channels=usual.channels)
        return usual if known.crop is None else replace(usual, crop_mode=None)

    def _scales(self, others: ModelConfig) -> dict[str, ModelConfig]:
        """The usual normalisations that fit the network's bands."""
        is_grey = self._known.over(self.usual).channels == 1
        usual = {name: facts.over(others) for name, facts in NORMALISATIONS.items()}
        return {name: x for name, x in usual.items() if not is_grey or len(x.mean or ()) == 1}

    def _normalisation(self, facts: ModelConfig) -> tuple[tuple[float, ...], tuple[float, ...]]:
        given, is_deep = self.given, facts.pixel_type not in (None, "uint8")
        mean, std, count = facts.mean, facts.std, self._known.channels
        # The first layer's width may not be the number of bands, so it only spreads one value.
        if count is None and max(len(given.mean or ()), len(given.std or ())) <= 1:
            count = self.usual.channels
        if given.scale is not None:
            if is_deep:
                raise ExportError("`scale` is for 8-bit images. Give `mean` and `std` alone.")
            count = count or len(given.mean or given.std or "rgb")
            mean = tuple(x / given.scale for x in given.mean or (0.0,))
            std = tuple(x / given.scale for x in given.std or (1.0,))
        elif is_deep and not (given.mean and given.std):
            mean = std = None
        if mean is None or std is None or (count and {len(mean), len(std)} - {1, count}):
            if given.mean or given.std or is_deep or count not in (None, 1, 3):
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
        if not is_deep and not (given.scale or facts.bands):
            self._refuse_levels()
        if count is None:  # only the user's one value can mean one band
            count = max(len(mean), len(std))
            count = 3 if count == 1 and not given.mean else count
        return mean * (count if len(mean) == 1 else 1), std * (count if len(std) == 1 else 1)

    def _refuse_levels(self) -> None:
        if max((0, *(self.given.mean or ()), *(self.given.std or ()))) > 1:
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
