"""``python -m sdr_sense`` is ``sdr-sense``."""

import sys

from sdr_sense.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
