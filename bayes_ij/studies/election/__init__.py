"""The 2016 election forecast (Giordano and Broderick, 4.5): why the IJ and bootstrap differ."""
