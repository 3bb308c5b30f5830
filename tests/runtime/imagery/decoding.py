"""A source's pixels at their own size, as a model of colour pictures is given them."""

import numpy as np
from PIL import Image

from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.preprocessor import Preprocessor


def decode(source, least=None):
    with Preprocessor(Preprocessing()).open(source) as view:
        return view.picture(least) or Image.fromarray(np.ascontiguousarray(view.whole().values))
