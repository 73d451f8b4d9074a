"""Arrays spread over ranks: linear steps with their transposes, numberings, and C kernels."""
