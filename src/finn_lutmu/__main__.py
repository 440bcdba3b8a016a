"""`python -m finn_lutmu`, which is how torchrun starts the command."""

import sys

from finn_lutmu.cli import main

sys.exit(main())
