"""`python -m rlci`."""

import sys

from rlci.cli import main

if __name__ == "__main__":
    sys.exit(main())
