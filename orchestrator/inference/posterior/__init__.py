"""The emulated posterior: its density, what users receive of it, and how wrong it may be."""
