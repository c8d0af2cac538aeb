"""Launches as Parsl apps, on this machine or in pilot blocks."""
