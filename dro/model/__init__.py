"""Random variables, terms, problems, and the choice of method."""
