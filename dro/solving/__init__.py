"""Conic programs: building, scaling, solving and checking them. The only code that calls a solver."""
