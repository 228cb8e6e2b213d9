"""Series from text files, spreadsheets and other tables."""
