"""From the emulator's outputs to the probability of the data."""
