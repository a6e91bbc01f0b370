"""What every model declares, and the course of a fit that follows from that."""
