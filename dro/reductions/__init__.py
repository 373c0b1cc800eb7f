"""Rules that use the structure of a set and a loss to replace the general dual by something far smaller."""
