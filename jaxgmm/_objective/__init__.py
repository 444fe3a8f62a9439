"""F = f + Ψ as a solver sees it: what it may ask of f, and of a penalty."""
