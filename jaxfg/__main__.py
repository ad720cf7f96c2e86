import sys

from jaxfg.cli import main

sys.exit(main())
