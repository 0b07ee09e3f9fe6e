"""Writing sketches, reading them back, and erasing from them."""
