"""A primal-dual interior-point solver that eliminates the states of each segment."""
