"""The 56 textbook models of Gelman and Hill (Giordano and Broderick, 4.2)."""
