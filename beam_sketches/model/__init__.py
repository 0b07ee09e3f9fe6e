"""Events, items, columnar batches and estimates: what every other layer speaks."""
