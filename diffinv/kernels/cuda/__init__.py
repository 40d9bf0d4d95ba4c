"""Kernels for NVIDIA GPUs, through the NVRTC that PyTorch brings and the driver."""
