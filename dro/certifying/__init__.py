"""What makes an answer trustworthy: checked members, lower bounds and diagnoses."""
