"""The memory of cuts, and the small quadratic programs over it."""
