"""Files and data frames as tables whose columns are read on demand."""
