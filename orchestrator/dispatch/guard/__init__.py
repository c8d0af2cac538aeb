"""Nothing that a launch starts outlives it, and one live process owns a folder."""
