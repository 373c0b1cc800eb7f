"""From a model to a conic program in good units, and back to the user's terms."""
