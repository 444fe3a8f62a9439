"""Penalties that are another one after a change of variables."""
