"""A safe bound of polynomial size for sums of hinges, and a member to measure its gap."""
