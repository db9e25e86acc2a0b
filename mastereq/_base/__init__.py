"""What every layer needs: errors, limits, notices and safe file access."""
