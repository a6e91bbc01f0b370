"""Whether a fit can be trusted, and which model the data support."""
