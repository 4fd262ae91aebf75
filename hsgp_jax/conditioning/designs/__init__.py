"""The matrix [Φ 1] of a pure fit, in its cheapest form that keeps enough digits; its algebra."""
