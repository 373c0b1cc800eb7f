"""Terms of one scalar, through the primal-dual solver of `dro.univariate`."""
