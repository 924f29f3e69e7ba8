"""Sentences that appear in the summaries of more than one estimator."""

ABSENT_IS_EMPTY = "An agent counts as unmatched if the partner's cells are empty, not zero."
WHEN_A_COST = (
    "The constant is the surplus of a pair whose other terms are all zero, so centring or shifting "
    "the traits changes it. Minus the constant is a matching cost only if such a pair truly "
    "produces nothing, and the data hold all the agents of each market, including the unmatched."
)
