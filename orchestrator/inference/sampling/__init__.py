"""Optimisers and samplers. They see a `Target`, and nothing of emulators or data."""
