"""`python -m rsedge`."""

import os
import sys

# -m puts the current folder first, where a user's statistics.py would be taken for Python's.
if sys.path[0] == os.getcwd() and not os.path.isdir("numpy"):  # noqa: PTH109, PTH112
    del sys.path[0]

from rsedge.cli import run

run()
