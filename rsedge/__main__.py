"""`python -m rsedge`."""

from rsedge.cli import main

main(prog_name="rsedge")
