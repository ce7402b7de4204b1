"""The CPU engine: SIMD kernels in native/, driven from engine.py."""
