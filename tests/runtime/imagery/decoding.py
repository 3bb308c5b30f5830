"""A source's pixels at their own size, as a model of colour pictures is given them."""

import numpy as np
from PIL import Image

from rsedge_runtime.imagery.input_checks import InputChecks
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.view import Reading


def decode(source, least=None):
    with open_image(source, Reading(), InputChecks()) as view:
        return view.picture(least) or Image.fromarray(np.ascontiguousarray(view.whole().values))
