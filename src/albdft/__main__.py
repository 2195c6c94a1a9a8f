"""The `albdft` command, and `python -m albdft`."""

import gc
import sys


def run() -> int:
    # The libraries make many objects that never die. Searching them for cycles is a good part of a small job.
    gc.set_threshold(200_000)
    from albdft.cli.main import main

    try:
        return main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    sys.exit(run())
