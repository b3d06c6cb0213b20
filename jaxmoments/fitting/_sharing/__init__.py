"""Parameters that have one value over a region of pixels."""
