"""From the day on which each job falls due to the day on which the workshop can do it."""
