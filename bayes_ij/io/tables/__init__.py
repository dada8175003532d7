"""Private. Tables as people save them: delimited text, workbooks and Parquet."""
