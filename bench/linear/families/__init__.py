"""The families beyond least squares: their agreement with peers, and the speed of their paths."""
