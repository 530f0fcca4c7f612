"""`python -m app` is the `recon` command."""

from app.cli import main

main()
