"""Facts that consist of infinitely many expectation constraints."""
