"""How kernels are compiled with numba, and the record arrays that they work on."""
