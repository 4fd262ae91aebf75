"""The Gaussian processes: the HSGP layer, its dense reference, and integration."""
