"""What a formula's terms become: encoded columns, fixed effects, and factors of a kernel."""
