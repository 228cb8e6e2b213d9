"""`Fit`, and its tables, text and figures."""
