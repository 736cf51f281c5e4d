"""One reader for each kind of file. Each gives numeric columns, and estimates nothing."""
