"""What was asked: the design, its terms and priors, the observed rows, and the basis."""
