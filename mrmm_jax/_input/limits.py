"""Sizes past which a request is refused before anything is allocated or compiled."""

MAX_ROWS = 8_000_000  # float32 counts members, and picks rows, exactly up to 2²³
MAX_COLUMNS = 200
MAX_CAPACITY = 4096
MAX_AUGMENTATION = 10_000
MAX_CHAINS = 1_000_000
MAX_SWEEPS = 2**31 - 1
MAX_LEVELS = 200  # of one column. With more it is likelier to hold names than categories
