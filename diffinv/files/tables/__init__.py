"""Tables in CSV, Excel, Parquet or memory."""

from diffinv.files.tables.table import Chunk, Reading, Recognise, Table, open_table, sliced

__all__ = ["Chunk", "Reading", "Recognise", "Table", "open_table", "sliced"]
