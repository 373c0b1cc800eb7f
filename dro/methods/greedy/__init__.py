"""The greedy improvement method of Chen, Sim and Xu, for sets with infinitely many constraints."""
