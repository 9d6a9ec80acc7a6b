"""All checks of arguments. They raise or warn where Python can see the values; under `jit` the same faults give NaN."""
