"""The link workers: one process for each link. They import neither numba nor scipy."""
