"""The forward pass over many histories at once. It sees arrays only, and no tables or files."""
