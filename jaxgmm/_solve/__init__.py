"""The one loop, with its stopping rule and its results, and `minimize` on top of it."""
