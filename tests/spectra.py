"""A flux power spectrum as a block of data."""

from orchestrator.blocks import Block


def spectrum_block(values, k=None, redshift=None):
    coordinates = {name: place for name, place in (("z", redshift), ("k", k)) if place is not None}
    return Block("" if redshift is None else f"z = {redshift:g}", coordinates, values)
