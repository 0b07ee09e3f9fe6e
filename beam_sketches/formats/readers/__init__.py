"""One module for each kind of file. Each gives `Cells`: the wanted columns, not yet interpreted."""
