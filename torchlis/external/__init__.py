"""Models in other processes: programs, servers, and calls with a time limit."""
