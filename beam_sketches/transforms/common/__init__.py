"""What the transforms of bounded input and of streams share: the first step, coders, metrics and windows."""
