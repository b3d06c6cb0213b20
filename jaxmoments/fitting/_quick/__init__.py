"""The quick route, for the easy pixels of large fits of plain SEDs."""
