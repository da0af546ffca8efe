"""Vector kernels for the CPU. Each releases the interpreter's lock, and threads share out the work.

numba renews a cached kernel only when the file that defines it changes. After editing a function that kernels inline,
delete this package's `__pycache__`.
"""
