"""``python -m pda.run``: the same command as ``pda run``."""

import sys

from pda.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
