"""The physics and statistics of one source, as compiled kernels. docs/model.md has the equations."""
