"""Indicators of convex sets, whose prox is a projection."""
