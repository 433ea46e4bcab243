"""`python -m derbid.simulations`, the same as the `derbid` command."""

from derbid.simulations.cli import main

main()
