"""The inverse problem, and the coordinates in which its prior and its noise are N(0, I)."""
