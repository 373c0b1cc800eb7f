"""What a user writes: random variables, worst-case terms and problems."""
