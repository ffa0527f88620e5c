"""``python -m pda``: the same command as ``pda``."""

import sys

from pda.cli.main import main

sys.exit(main())
