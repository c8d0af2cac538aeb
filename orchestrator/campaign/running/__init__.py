"""The coordinator, and what it needs to launch simulations, follow them and pause."""
