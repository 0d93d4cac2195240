import sys

from pso_coordinator.cli import main

sys.exit(main())
