"""The one loop, with its results, checkpoints and derivatives."""
