"""From checked tables and axis values to the coefficient arrays that the kernels take."""
