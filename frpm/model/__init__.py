"""What a user declares, its checks, and the scaled numerical model made from it."""
