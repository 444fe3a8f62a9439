"""Judging a solve: the criteria, the one confirmation, and the one verdict."""
