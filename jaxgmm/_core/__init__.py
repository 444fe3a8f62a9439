"""What every layer uses: pytrees as objects and as vectors, statuses, and checks."""
