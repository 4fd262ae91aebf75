"""The matrix [Φ 1] of a pure fit, in whichever form is cheapest and keeps enough digits."""
