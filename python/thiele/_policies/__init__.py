"""The one door for policies, which go from a source, to cells, to checked columns.

    sources/      a frame, text file, workbook or Parquet dataset, as blocks of cells
    headers.py    which of its columns meets each need, and which defaults apply
    notation.py   the decimal mark and the order of dates, once for the whole source
    cleaning.py   cells as numbers, labels and dates, with the bad rows set aside
    reading.py    those steps in order
    batches.py    the result as a `Book`, a bounded number of rows at a time

Other packages come in by `batches.py`, or by `single.py` for one policy in a mapping, which skips
the cells for speed and follows the same rules for names.
"""
