"""CSV files as other programs and spreadsheets save them: a time column, then values."""
