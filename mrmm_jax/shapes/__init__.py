"""The shape of a cloud of rows, on the host."""
