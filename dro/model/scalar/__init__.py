"""The moments method: losses of one scalar, their worst cases, and decisions against them."""
