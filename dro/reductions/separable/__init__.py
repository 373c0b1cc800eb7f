"""A loss that is a sum over groups of coordinates, under a set that says nothing across the groups."""
