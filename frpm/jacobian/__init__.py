"""Derivatives: dual numbers, tracing, compiled kernels, differences, the hybrid assembler."""
