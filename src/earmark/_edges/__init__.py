"""Where requests are met: one file for each HTTP library, and what they share."""
