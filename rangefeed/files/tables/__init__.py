"""Reads the CSV tables that users give to commands, and writes those that they get back.

Read in this order:

  headings              which quantity a column holds, and in which unit
  csv_tables            reads numbers from CSV as spreadsheets save it
  pose_tables           tables of position and attitude, for `encode` and `intersect`
  intersection_table    the table that `intersect` writes
"""
