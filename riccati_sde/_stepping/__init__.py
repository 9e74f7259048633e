"""What lies between a scheme and the kernels: tables, batches of paths, threads and poles."""
