"""The code that extends Numba. Nothing outside this folder uses the internals of Numba or LLVM."""
