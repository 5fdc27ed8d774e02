"""P, PI, PD and PID controllers with certified peaks of S, T and KS."""
