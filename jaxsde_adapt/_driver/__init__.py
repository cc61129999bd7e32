"""The host loop of `expectation`: the choice of method, the rounds, budgets and conclusions."""
