"""Kernels for the CPU: LLVM IR with a vector of scenarios for each value."""
