"""Arrays and files in; saved work in and out."""
