"""Turns arithmetic into machine code: traced programs through LLVM, and kernels through numba."""
