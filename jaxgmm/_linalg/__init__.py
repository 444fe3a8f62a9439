"""Linear algebra that works lane by lane inside a compiled loop."""
