"""The readers of the file formats. Each gives a `Table`, except that of Minari data sets."""
