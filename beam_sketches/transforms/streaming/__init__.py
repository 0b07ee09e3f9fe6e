"""The Beam steps, state and timers behind `beam_sketches.streaming`."""
