"""`python -m filtersmith`."""

from filtersmith.cli import main

main(prog_name="filtersmith")
