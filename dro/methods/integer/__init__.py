"""Integer decisions, by outer approximation over the worst cases found so far."""
