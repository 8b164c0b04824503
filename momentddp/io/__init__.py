"""Series in; results in and out."""
