"""jaxgmm on a GPU: counts that need no card, and timings that need one."""
