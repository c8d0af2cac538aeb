"""The report's figures. Each is a function of the findings that gives a `Plate`, or None if it has nothing to show."""
