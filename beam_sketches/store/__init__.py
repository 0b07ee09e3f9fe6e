"""Saved sketches: an Avro file, or a Parquet table that is one file or a folder of them.

Reading tells the forms apart by their bytes, and writing by the name. `files` has the ways in and out.
"""
