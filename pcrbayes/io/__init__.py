"""From the files that instruments and people write to the wells table.

A source passes through four stages. `files` turns it into sheets of cells. `formats` finds the
results and raw signals in them and gives their columns our names. `draft` parses their cells. Once
`gathering` has joined the sources and the layout, `finishing` has `measuring` call any raw signals,
fills in what is still missing and checks the whole.
"""

from pcrbayes.io.finishing import require_quantities
from pcrbayes.io.reader import read
from pcrbayes.io.writer import write_csv

__all__ = ["read", "require_quantities", "write_csv"]
