"""Users' text in the XML and the fields that a GIS reads."""

import re

from ...imagery.fonts import escaped

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_text(text: str) -> str:
    """With backslash escapes for the characters that XML can't hold in any form.

    Among them are the bytes of a folder's name that is not UTF-8. `ElementTree` does the rest.
    """
    return _FORBIDDEN.sub(lambda found: escaped(found[0]), text)
