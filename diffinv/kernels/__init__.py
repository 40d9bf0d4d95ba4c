"""A small compiler: elementwise PyTorch in, CPU or CUDA machine code out.

Nothing here knows about inverters, and nothing here is public.
"""
