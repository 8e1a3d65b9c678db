"""The engine that never factorises: conjugate gradients for solves, and random probes for traces."""
