import sys

from tieline_lab.cli import main

sys.exit(main())
