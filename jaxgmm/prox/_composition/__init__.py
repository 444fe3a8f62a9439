"""Penalties on Kx, and how a penalty without a closed form falls into parts that have one."""
