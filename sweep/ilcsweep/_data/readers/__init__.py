"""One reader for each kind of file. Each gives a Sheet of numeric columns, and estimates nothing."""
