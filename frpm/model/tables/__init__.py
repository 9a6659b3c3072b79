"""Look-up tables: their data, their splines, their files, and reads beyond their range."""
