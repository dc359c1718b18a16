"""Files as people save them, in; tidy files, out."""
