"""The plain rules as compiled loops for a CPU, which give what torch's operations give, to rounding."""
