"""Tag tables: CSV, xlsx and Kepware's export.

A table either means what its author sees, or is an error that names the row. Whatever is left out
on purpose, such as a row that is commented out, gets a warning.
"""

from opcua_bridge.config.tables.rows import read_table

__all__ = ["read_table"]
