"""The kinds of problem in the GPU benchmark, each with its check and its peers."""
