"""What lets a solve pass through JAX's transformations: derivatives, closures and sharding."""
