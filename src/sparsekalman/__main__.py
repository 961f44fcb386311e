"""`python -m sparsekalman`."""

import sys

from sparsekalman.external.cli import main

sys.exit(main())
