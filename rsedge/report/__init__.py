"""Results for people to read: tables, and the HTML report."""
