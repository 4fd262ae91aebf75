"""Pure fits in bases too large to factor, by conjugate gradients on the layer's transforms."""
