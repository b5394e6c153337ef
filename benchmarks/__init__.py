"""Speed, memory and accuracy beside other samplers. See docs/benchmarks.md."""
