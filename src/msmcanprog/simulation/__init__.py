"""Life histories, screening strategies and trials, by simulation or by the forward equations."""
