"""One term's part in greedy improvement: the cuts that stand for its set, and members of that set."""
