"""A campaign: its journal, the state folded from it, the coordinator that extends it, and its replay."""
