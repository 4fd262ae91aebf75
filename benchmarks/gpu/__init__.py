"""The `gpu` suite: the layer and the pure fits at sizes that fill an accelerator."""
