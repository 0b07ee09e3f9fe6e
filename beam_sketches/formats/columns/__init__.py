"""What the columns mean: `Cells` become events."""
