"""What the server of `forked.py` imports, once, so that no command has to."""

import gc
import importlib
import pkgutil

import orchestrator

LIBRARIES = ["emcee", "parsl", "h5py", "contourpy", "fontTools.subset"]
LIBRARIES += ["matplotlib.backends.backend_pdf", "matplotlib.backends.backend_svg"]

gc.disable()
for name in (*LIBRARIES, *(module.name for module in pkgutil.walk_packages(orchestrator.__path__, "orchestrator."))):
    importlib.import_module(name)
gc.freeze()  # or a search for garbage in a fork would touch, and so copy, all this memory
gc.enable()
