"""Views of a campaign's state: the terminal, the HTML report and exports. Nothing here writes to the journal."""
