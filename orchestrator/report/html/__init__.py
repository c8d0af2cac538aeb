"""report.html, and keeping it up to date."""
