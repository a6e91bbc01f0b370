"""What all other packages use: errors, options, file access and text. No statistics are here."""
