import sys

from fem_strips.cli.main import main

sys.exit(main())
