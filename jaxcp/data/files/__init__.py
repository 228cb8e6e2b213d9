"""Series from text files, spreadsheets and other tables.

A file passes through these steps, and a stream's first lines through the same ones:

1. `sources` gives its bytes or its text, within the `limits`; and `text`, `typed` or `documents` its cells.
2. `grids` tells the columns from the titles and footers, and `across` turns time that runs sideways.
3. `layout` says which column is x and which y, and how each is written, by `numbers` and `positions`.
4. `reading` applies that to a whole file, and `lines` to each line of a stream.

Wherever two readings fit, the reader stops and names the flag that settles it.
"""
