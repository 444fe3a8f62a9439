"""What the proxes of the penalties cost."""
