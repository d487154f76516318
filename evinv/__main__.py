"""``python -m evinv`` is the command ``evinv``."""

import sys

from evinv.cli import main

if __name__ == "__main__":
    sys.exit(main())
