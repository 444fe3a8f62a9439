"""Benchmarks of linear models: fits, batches and paths."""
