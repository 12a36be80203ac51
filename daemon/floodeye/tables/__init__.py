"""Read the tables that users type or save from a spreadsheet, a logger or a survey instrument."""

from floodeye.tables.columns import METRES, Column
from floodeye.tables.reader import read_table
from floodeye.tables.table import Row, Table

__all__ = ["METRES", "Column", "Row", "Table", "read_table"]
