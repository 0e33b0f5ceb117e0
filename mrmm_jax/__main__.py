"""`python -m mrmm_jax` is the `mrmm` command."""

import sys

from mrmm_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
