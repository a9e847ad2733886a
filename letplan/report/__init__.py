"""Plans for people to read: terminal tables, figures and the HTML page."""
