"""The directions that the data can see: sites, the knots among them, and the prior there."""
