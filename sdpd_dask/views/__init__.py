"""What people look at: summaries, tables, pictures and the report. Nothing is estimated here."""
