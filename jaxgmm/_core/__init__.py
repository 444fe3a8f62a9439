"""What every layer uses: pytrees as objects and as vectors, lanes, platforms and checks."""
