"""The methods. Each takes a `Model` and `Options` to an `Outcome`."""
