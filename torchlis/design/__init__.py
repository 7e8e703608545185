"""Where the next runs go: Kalman updates, Gauss–Newton steps, draws near the posterior, and members."""
