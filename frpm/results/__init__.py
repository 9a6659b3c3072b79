"""What a solve returns: the solution, its verification, its file and its plots."""
