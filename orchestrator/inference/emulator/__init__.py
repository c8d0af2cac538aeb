"""Gaussian-process emulators of a simulator. Of the data they know only a `Focus`."""
