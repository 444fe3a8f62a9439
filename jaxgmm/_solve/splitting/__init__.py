"""Solves whose penalty has no prox in closed form."""
