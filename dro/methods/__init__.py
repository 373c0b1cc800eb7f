"""The ways to solve a model, the registry that chooses one, and the driver that runs it."""
