"""Runs Nyx and analyses its gas, from plotfiles or in memory."""
