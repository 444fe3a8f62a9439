"""The one way to confirm a stop that no gap proves: by really trying to descend from it."""
