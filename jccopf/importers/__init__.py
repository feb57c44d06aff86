"""Cases made from other tools' files."""
