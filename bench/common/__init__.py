"""What the benchmarks share: data, timing, tables, races and independent references."""
