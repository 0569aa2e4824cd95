"""Single fibres: their centre lines, and a table of them."""
