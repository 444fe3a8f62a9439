"""Design matrices: dense, sparse and matrix-free ones, and the Gram matrices made from them."""
