"""Check the library's values on an accelerator, and time it there. Run as `python -m benchmarks.device_check`."""
