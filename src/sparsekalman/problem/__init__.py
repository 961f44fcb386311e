"""What is to be solved: data, covariances, hyperpriors, and the map to the solver's coordinates."""
