"""The parts of a loop. Each gives its operator at any points of the sweep."""
