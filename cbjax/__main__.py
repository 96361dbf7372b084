"""`python -m cbjax`."""

from cbjax.cli import main

main()
