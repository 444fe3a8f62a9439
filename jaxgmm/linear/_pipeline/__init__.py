"""The stages of a linear fit. `linear/_fit.py` calls them in order."""
