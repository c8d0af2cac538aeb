"""Slurm: its commands, what to ask of it, and the steps within an allocation."""
