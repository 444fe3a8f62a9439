"""The methods of Florea's paper, those that it compares them with, and its restarts."""
