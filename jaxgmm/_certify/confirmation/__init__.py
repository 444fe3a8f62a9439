"""Trying to descend from a point at which a criterion would stop."""
