"""Find the table among a file's cells, and decide what each column's text means."""
