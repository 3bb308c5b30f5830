"""OLD"""

from ..preprocessing import Pixels as Pixels
from .resizing import centre_crop as centre_crop
from .resizing import fit as fit
