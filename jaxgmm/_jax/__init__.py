"""All that leans on the insides of JAX and XLA: jaxprs, batching rules, sharding, attributes."""
