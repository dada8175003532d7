"""Coverage of intervals for a slope: our hard designs, and those of Yang, Luo and Ji, section 5."""
