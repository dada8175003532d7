"""Coverage of intervals for a regression slope: the simulation of Yang, Luo and Ji, section 5."""
