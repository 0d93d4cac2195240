import sys

from edge_mgo.cli import main

sys.exit(main())
