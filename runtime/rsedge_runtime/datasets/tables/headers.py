"""The usual names of a label table's columns."""

import re

PATHS = frozenset(
    """
    path paths filepath imagepath imgpath relativepath relpath fullpath file files filename
    filenames fname image images imagename imagefile imagefilename imageid img imgname imgfile
    imgid imagelabel photo picture
    """.split()  # noqa: SIM905
)
# These name the image only in a table that has none of those above.
WEAK_PATHS = frozenset(("id", "name", "chip", "chipid", "tile", "tileid", "patch", "patchid"))
TAGS = frozenset(("labels", "tags", "classes", "categories"))
LABELS = TAGS | frozenset(
    """
    label labelname labelid labelidx labelindex class classname classid classidx classindex
    classlabel category categoryname categoryid tag target landcover landuse groundtruth truth
    """.split()  # noqa: SIM905
)
SPLITS = frozenset(("split", "subset", "partition"))
# These are a split only if all that they hold are the names of its parts.
WEAK_SPLITS = frozenset(("set", "dataset", "datasplit", "part", "phase", "stage", "usage", "fold"))
# What true and false stand for.
FLAGS = {
    "isvalid": ("val", "train"),
    "isval": ("val", "train"),
    "istest": ("test", "train"),
    "istrain": ("train", "test"),
}
INDICES = frozenset(("", "unnamed0", "unnamed01", "index", "idx", "row", "no", "fid", "objectid"))

_MARKS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def plain(name: str) -> str:
    """`File Name`, `file_name` and `FileName` are one name."""
    return re.sub(r"[\W_]", "", name.casefold())


def mark(cell: str) -> bool | None:
    """What a cell of 0 or 1, in any spelling, says."""
    return _MARKS.get(re.sub(r"(?<=[01])(?:[.,]0+)?(?:e\+?0+)?$", "", cell.casefold()))
