"""The CUDA engine: the kernels in gpu/, driven through CuPy. Only `device.py` imports CuPy."""
