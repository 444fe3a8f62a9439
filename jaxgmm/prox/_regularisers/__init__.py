"""Penalties with a strength: norms, and their concave relatives."""
