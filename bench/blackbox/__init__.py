"""Benchmarks of `minimize`, which sees only f and a prox."""
