"""The machine: devices, memory, compiled programs and their caches. It knows no model."""
