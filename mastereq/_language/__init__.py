"""From .meq text to a checked model, and back to text."""
