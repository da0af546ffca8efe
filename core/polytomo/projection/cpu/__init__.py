"""Vector kernels for the CPU. Each releases the interpreter's lock, and threads share out the work."""
