"""The measured values: which columns and rows of a file hold them."""
