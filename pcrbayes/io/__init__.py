"""From the files that instruments and people write to the wells table.

A source passes through these stages. `sources` lists the files of folders and archives, and `files`
turns each into sheets of cells. `formats` finds the results and raw signals in them, gives their
columns our names, and accounts for every sheet and column; `inventory` does so for every file.
`draft` parses the cells. Once `gathering` has joined the sources and the layouts, `finishing` has
the raw signals called, fills in what is still missing and checks the whole.
"""

from pcrbayes.io.controls import control_as_target
from pcrbayes.io.finishing import require_quantities
from pcrbayes.io.products import has_other_product
from pcrbayes.io.reader import read
from pcrbayes.io.writer import write_csv

__all__ = ["control_as_target", "has_other_product", "read", "require_quantities", "write_csv"]
