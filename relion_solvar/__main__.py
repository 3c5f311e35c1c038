"""`python -m relion_solvar`, which is also how torchrun starts it."""

import sys

from relion_solvar.cli import main

sys.exit(main())
