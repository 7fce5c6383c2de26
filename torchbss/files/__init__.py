"""What is stored and read back: the journal, tables and numerals."""
