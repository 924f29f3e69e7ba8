"""The maximum score estimator of Fox, with individual rationality and an exact search."""
