"""`python -m dppjax` is the `dppjax` command."""

import sys

from dppjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
