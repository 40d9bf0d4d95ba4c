"""The one printer of C: for CUDA, for any C99 compiler, and for firmware."""
