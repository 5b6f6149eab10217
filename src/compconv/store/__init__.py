"""The compressed result, its decompression, and its files on disk."""
