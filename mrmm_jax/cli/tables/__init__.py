"""Tables as people save them, read rightly or refused with the flag that settles the doubt."""

from mrmm_jax.cli.tables.files import read_table
from mrmm_jax.cli.tables.table import Hints, Table

__all__ = ["Hints", "Table", "read_table"]
