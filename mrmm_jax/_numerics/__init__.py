"""Linear algebra, loops, random numbers and pytrees, in the forms that XLA runs well."""
