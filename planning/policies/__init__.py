"""When planned work pays: one interval for a group, and each unit's next job."""
