"""What the estimators solve in NumPy, where compiling would be most of the wait."""
