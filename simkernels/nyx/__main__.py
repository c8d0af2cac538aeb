import sys

from simkernels.nyx.driver import main

sys.exit(main())
