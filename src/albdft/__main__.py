"""`python -m albdft`."""

import sys

from albdft.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
