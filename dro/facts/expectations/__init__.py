"""Facts that bound finitely many expectations."""
