"""Which simulator a result came from: fingerprints of its files, their watch, and the stamps of folders."""
