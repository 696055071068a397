"""Runs the command line as `python -m fem_strips`."""

import sys

from fem_strips.cli.main import main

sys.exit(main())
