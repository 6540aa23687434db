"""`python -m bayes_mberglg` is the `mberglg` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
