"""The parts that several families of sketches are built from."""
